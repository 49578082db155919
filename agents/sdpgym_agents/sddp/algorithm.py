"""The SDDP algorithm (Pereira and Pinto, 1991): forward pass, backward pass, and training.

Every agent of the family runs this loop. They differ only in their plug-ins, which
`plugins.protocols` states. Everything here is a cost: profits arrive negated.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from sdpgym.lp.program import Status
from sdpgym.model.graph.failure import StageError
from sdpgym_agents.sddp.cuts.aggregation import new_cuts, root_value
from sdpgym_agents.sddp.plugins.protocols import TrainingState, TrialPoints
from sdpgym_agents.sddp.plugins.sampling import sample_paths


def train(training: TrainingState) -> str:
    """Iterate until a limit of the run is reached or a stopping rule holds.

    Args:
        training: The cuts, the plug-ins and the progress so far. It is changed in place.

    Returns:
        The reason for stopping.
    """
    plugins, run = training.plugins, training.run
    update_bound(training)
    while True:
        training.gain, bound_is_due = 0.0, run.iterations % plugins.bound_every == 0
        with _surviving_failure(training):
            if training.look_far:  # a stopping rule wants to see the whole horizon first
                backward_pass(training, forward_pass(training, 1, training.graph.criterion.length))
            else:
                backward_pass(training, plugins.forward_pass(training))
            if bound_is_due:
                update_bound(training)
        training.iterations += 1
        reasons = [run.exhausted(ahead=1)]
        for rule in plugins.stopping:
            with _surviving_failure(training):  # a rule may simulate the policy
                reasons.append(rule(training))
        reason = next(filter(None, reasons), None)
        if reason and not bound_is_due:
            with _surviving_failure(training):
                update_bound(training)
        run.record(training.value)
        if reason:
            return reason


def forward_pass(
    training: TrainingState, paths: int = 1, steps: int | None = None
) -> list[TrialPoints]:
    """The textbook's forward pass: follow the present policy along sampled paths.

    Args:
        training: The state of training, as a plug-in is given it.
        paths: How many paths to follow.
        steps: The length of each path. By default a path runs to a last node, or on a cyclic
            graph stops at random, by the discount.

    Returns:
        The states in which the paths left each node, from the last step back to the first.
    """
    visits = sample_paths(training, paths, training.rng, steps)
    saddle = training.value_function.saddle
    return [TrialPoints(v.node, v.outgoing, saddle.at(v.here)) for v in reversed(visits)]


def backward_pass(training: TrainingState, trial_points: Iterable[TrialPoints]) -> None:
    """Add a cut at each trial point, in the order given, until the time is up.

    Args:
        training: The state of training. Its cuts and its `gain` are changed in place.
        trial_points: Where to cut. Later stages come first, so that earlier ones learn from them.
    """
    for points in trial_points:
        training.gain = max(training.gain, _add_cuts(training, points))
        training.run.remind(training.value)
        if training.run.exhausted():
            break


def _add_cuts(training: TrainingState, points: TrialPoints) -> float:
    """Solve every outcome of every child from the points, and cut all parents of those children."""
    value_function, solver = training.value_function, training.solver(training.plugins.duality)
    gain, training.children = 0.0, {}
    weights = value_function.saddle.weights(points.node, points.beliefs)
    try:
        for family in value_function.families[points.node]:
            training.children = solver.solve(family, points.states, points.beliefs)
            cuts = new_cuts(value_function, family, points.states, training.children)
            for pool, cut in zip(family.pools, cuts, strict=True):
                gain = max(gain, pool.add(points.states, weights, cut))
    except StageError as error:
        if error.status != Status.DOUBTFUL:
            raise
        if len(points.states) > 1:  # only the point that no method can solve loses its cut
            return max(_add_cuts(training, one) for one in points.one_by_one())
        training.skipped_cuts += 1
    return gain


def update_bound(training: TrainingState) -> None:
    """Solve the first stage under the present cuts, which bounds the optimal cost from below."""
    training.first_stage = training.solver(training.plugins.stage_solver).first_stage()
    bound = root_value(training.value_function, training.first_stage)
    # Dropping cuts can lower a bound, and the earlier one still holds. Of inexact values, the
    # highest would be biased.
    training.bound = max(training.bound, bound) if training.plugins.valid_cuts else bound


@contextmanager
def _surviving_failure(training: TrainingState) -> Iterator[None]:
    """A stage that defeats the solver outside a backward step costs the iteration, not the run."""
    try:
        yield
    except StageError as error:
        if error.status != Status.DOUBTFUL:
            raise
        training.skipped_cuts += 1
