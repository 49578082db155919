"""Following the present policy along sampled paths."""

import math
from functools import partial

import numpy as np

from sdpgym.lp.program import Status
from sdpgym.model.graph.failure import StageError
from sdpgym.model.graph.sampling import NodeStates
from sdpgym_agents.graphs import Decisions, Visit, sampled_noise, walk
from sdpgym_agents.sddp.plugins.protocols import TrainingState
from sdpgym_agents.sddp.transforms.graphs import without_exits

_EXPLORATION = 0.2
"""How often a path takes an option at random, without which the nodes behind it stay unlearned."""


def sample_paths(
    training: TrainingState, paths: int, rng: np.random.Generator, steps: int | None = None
) -> list[Visit]:
    """The visits of some paths to nodes that have children, step by step.

    On a cyclic graph a path stops at random, since paths of one fixed length converge to a wrong,
    periodic policy. Given `steps`, it keeps to the policy and the cycles for that long instead.
    """
    graph, noise = training.graph, sampled_noise(training.plugins.sampling, rng)
    policy = partial(decide, training, rng, exploration=0 if steps else _EXPLORATION)
    walked = without_exits(graph) if steps and not graph.horizon else graph
    visits = walk(walked, policy, paths, noise, not (graph.horizon or steps), steps or math.inf)
    return [visit for visit in visits if len(graph.nodes[visit.node].transitions.children)]


def decide(
    training: TrainingState,
    rng: np.random.Generator,
    node: int,
    here: NodeStates,
    exploration: float = _EXPLORATION,
) -> Decisions:
    """The policy's decisions at a node, of which a share `exploration` takes a random option."""
    options, count = len(training.graph.nodes[node].transitions.probabilities), len(here.nodes)
    chosen, workers = None, training.workers
    if options > 1:
        chosen = np.where(rng.random(count) < exploration, rng.integers(options, size=count), -1)
    elif count > 4 * len(training.graph.nodes[node].outcomes):  # then many paths coincide
        keys = np.hstack([here.states, here.randoms, here.beliefs])
        _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        if len(first) < count:
            distinct = decide(training, rng, node, here.some(first))
            return Decisions(*(column[inverse] for column in distinct))
    try:
        return training.value_function.decide(node, here, workers=workers, preferred=chosen)
    except StageError as error:
        if error.status != Status.DOUBTFUL or count == 1:
            raise
    # Any decision makes a trial point, so half of the paths stand in for the one that failed.
    half = decide(training, rng, node, here.some(rng.permutation(count)[::2]), exploration)
    return Decisions(*(column[np.arange(count) // 2] for column in half))
