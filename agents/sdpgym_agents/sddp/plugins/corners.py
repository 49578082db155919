"""Trial points at the corners of the objective states' range.

Saddle cuts interpolate between their own points. Beyond the outermost of those the cost-to-go falls
towards its lower bound, and sampled paths seldom get there. Cuts at the corners leave nothing
beyond, and so a few of them do the work of many iterations.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sdpgym_agents.sddp.cuts.saddles import ObjectiveSaddle
from sdpgym_agents.sddp.plugins.protocols import ForwardPass, Plugins, TrainingState, TrialPoints

_MOST_CORNERS = 16  # for a node in one iteration


def with_corner_cuts(plugins: Plugins) -> Plugins:
    """The plug-ins, with a forward pass that also visits the corners at each node that it cuts."""
    return plugins._replace(forward_pass=partial(_with_corners, plugins.forward_pass))


def _with_corners(forward_pass: ForwardPass, training: TrainingState) -> Iterator[TrialPoints]:
    saddle, done = training.value_function.saddle, set()
    assert isinstance(saddle, ObjectiveSaddle)
    rng = np.random.default_rng([training.seed, training.iterations, 1])
    for node, states, points in forward_pass(training):
        if node not in done:
            done.add(node)
            corners = rng.permutation(saddle.corners(node))[:_MOST_CORNERS]
            states = np.vstack([states, rng.choice(states, len(corners))])
            points = np.vstack([points, corners])
        yield TrialPoints(node, states, points)
