"""The forward passes of Ju and Lan's methods. Each cuts one node an iteration.

Most take one trial point. The backward pass has solved every outcome from it, so the next one is
chosen among the states that those solves reached, at no further cost.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sdpgym.lp.program import Cases
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Transitions
from sdpgym_agents.graphs import edges_of
from sdpgym_agents.infinite.saturation import Saturation
from sdpgym_agents.sddp.algorithm import forward_pass
from sdpgym_agents.sddp.bounds.bracket import upper_model
from sdpgym_agents.sddp.bounds.interpolant import Heights
from sdpgym_agents.sddp.plugins.forward import batch_size
from sdpgym_agents.sddp.plugins.protocols import TrainingState, TrialPoints
from sdpgym_agents.sddp.subproblems import SubproblemBatch

_CERTAIN = np.ones((1, 1))  # the belief in the only model


def monte_carlo(step: int, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """The sampling scheme of these methods, whose single path has nothing to stratify."""
    return rng.random(shape)


class NextStates(NamedTuple):
    """Where each outcome of each child leads, with probabilities that need not sum to 1."""

    nodes: Array
    states: Array
    probabilities: Array

    def draw(self, rng: np.random.Generator, among: Array | bool = True) -> TrialPoints:
        """One of them, or of those that are marked, by their probabilities."""
        running = (self.probabilities * among).cumsum()
        index = running.searchsorted(running[-1] * (1 - rng.random()))
        return TrialPoints(int(self.nodes[index]), self.states[index : index + 1].copy(), _CERTAIN)

    def least_saturated(
        self, levels: Saturation, rng: np.random.Generator
    ) -> tuple[TrialPoints, int]:
        """One with the highest level, and that level. Ties go by the probabilities."""
        own = levels(self.states)
        return self.draw(rng, own == own.max()), int(own.max())


def next_states(training: TrainingState, point: TrialPoints | None, cut: bool = True) -> NextStates:
    """The next states of a trial point, or of the root if it is None.

    `cut` says that the backward pass has just solved the point, so that nothing is solved again.
    """
    nodes, solved = training.graph.nodes, training.children if point else training.first_stage
    parts = []
    for child, edge in edges_of(_transitions(training, point)).items():
        outcomes, states = solved[child][-2:] if cut and child in solved else (None, None)
        if outcomes is None or states is None:
            outcomes = np.arange(len(nodes[child].outcomes))
            states = _solve(training, point, child, outcomes)
        probabilities = edge * nodes[child].probabilities[0, outcomes]
        parts.append(NextStates(np.full(len(states), child), states, probabilities))
    return _joined(*parts)


def _joined(*parts: NextStates) -> NextStates:
    columns = zip(*parts, strict=True)
    return parts[0] if len(parts) == 1 else NextStates(*map(np.concatenate, columns))


def _transitions(training: TrainingState, point: TrialPoints | None) -> Transitions:
    return training.graph.nodes[point.node].transitions if point else training.graph.root


def _solve(training: TrainingState, point: TrialPoints | None, child: int, outcomes: Array) -> Any:
    """The outgoing states of some outcomes of a child."""
    graph, solve = training.graph, training.plugins.stage_solver
    states, listed = point.states if point else graph.initial[None], graph.nodes[child].outcomes
    cases = Cases(states, np.ascontiguousarray(listed), np.array([0 * outcomes, outcomes]))
    return solve(SubproblemBatch(child, lambda _: cases, training.solver(solve))).outgoing


def _sample(
    training: TrainingState, step: int, point: TrialPoints | None, known: NextStates | None = None
) -> TrialPoints:
    """A random next state of a trial point, or of the root if it is None.

    If all its next states are `known` and the sampling scheme is ours, nothing is solved.
    """
    if known and training.plugins.sampling is monte_carlo:
        return known.draw(training.rng)
    transitions = _transitions(training, point)
    drawn, running = training.plugins.sampling(step, (2, 1), training.rng), transitions.cumulative
    child = int(transitions.children[(running[0, 0, :-1] <= drawn[0] * running.max()).sum()])
    outcome = training.graph.nodes[child].thresholds[0].searchsorted(drawn[1])
    return TrialPoints(child, _solve(training, point, child, outcome).copy(), _CERTAIN)


@dataclass
class Saturating:
    """Inf-EDDP and its continually exploring forms. A sweep ends when the start is saturated.

    Args:
        levels: The saturation of the states.
        restart: The steps after which the trial point goes back to the start. With None it never
            does, but the start competes with the next states.
        inspect: May lower the levels of the next states before one is chosen.
    """

    levels: Saturation
    restart: int | None
    inspect: Callable[[TrainingState, Array], None] = lambda *_: None
    _steps: int = 0
    _next: TrialPoints | None = None

    def __call__(self, training: TrainingState) -> Iterator[TrialPoints]:
        first, levels = next_states(training, None), self.levels
        point, self._next = self._next or first.least_saturated(levels, training.rng)[0], None
        yield point
        reached = next_states(training, point)
        self.inspect(training, reached.states)
        if self.restart is None:
            reached = _joined(first, reached)
        following, level = reached.least_saturated(levels, training.rng)
        levels.lower(point.states, [level - 1])
        training.mid_sweep, self._steps = bool(levels(first.states).max() > 1), self._steps + 1
        if not training.mid_sweep:
            levels.clear()
            self._steps = 0
        elif self.restart is None or self._steps % self.restart:
            self._next = following


@dataclass
class GapLevels:
    """Gap-Inf-EDDP's use of the upper model: a state is as saturated as its gap is small.

    Level t stands for a gap of discount^(horizon - 1 - t) times twice the median gap at the upper
    model's own points. That model is made anew each time the count of steps has doubled.
    """

    levels: Saturation
    horizon: int
    keywords: dict[str, Any]
    """Those of `bracket`."""
    _steps: int = 0
    _due: int = 1

    def __call__(self, training: TrainingState, states: Array) -> None:
        self._steps += 1
        policy, lower = training.policy, training.policy.pools[0][0].heights
        if self._steps >= self._due:
            how = self.keywords | {"rough": True}
            upper = upper_model(policy, training.workers, training.seed, **how).interpolant(0)
            assert upper is not None  # or the model's value would have been refused
            self._upper = Heights(upper, policy.graph.cost_unit)
            # Corners are far from the policy's way, and the cuts are never made to fit there.
            self._widest = 2 * float(np.median(upper.values - lower(upper.points)))
            self._due = 2 * self._steps + self.horizon // 2
            self.levels.clear()
        if self._widest > 0:
            shares = ((self._upper(states) - lower(states)) / self._widest).clip(1e-300, 1)
            drops = np.floor(np.log(shares) / math.log(policy.graph.criterion.discount))
            self.levels.lower(states, (self.horizon - 1 - drops).clip(0).astype(int).tolist())


@dataclass
class RandomWalk:
    """CE-Inf-SDDP: cut, move to a random next state, and every `restart` steps start again."""

    restart: int
    _last: tuple[int, TrialPoints, NextStates] | None = None

    def __call__(self, training: TrainingState) -> Iterator[TrialPoints]:
        last, self._last = self._last or (0, None, next_states(training, None)), None
        step, point = last[0], _sample(training, *last)
        yield point
        training.mid_sweep = step + 1 < self.restart
        if training.mid_sweep:
            self._last = step + 1, point, next_states(training, point)


@dataclass
class Laps:
    """CE-Inf-SDDP on a ring: sample paths of some laps, and cut them from their ends back.

    Cutting on the way forward would carry what a cut has learned back only one node for each lap.
    Each iteration takes one node, at well-spread points among the paths' states and the node's
    latest trial points, since cuts at those keep the whole cost-to-go rising together.

    Args:
        longest: The steps of the longest path. Paths double from two laps to that, and start again.
    """

    longest: int
    _steps: int = 0
    _path: list[TrialPoints] = field(default_factory=list)

    def __call__(self, training: TrainingState) -> Iterator[TrialPoints]:
        from sdpgym_agents.sddp.plugins.spreading import spread  # loads numba

        size, value_function = batch_size(training, 32), training.value_function
        if not self._path:
            again = not 0 < self._steps < self.longest
            self._steps = min(
                2 * (len(training.graph.nodes) if again else self._steps), self.longest
            )
            self._path = forward_pass(training, size, self._steps)[::-1]
        node, states, _ = self._path.pop()
        pool, training.mid_sweep = value_function.pools[node][0], bool(self._path)
        among, luck = np.vstack([states, pool.points[:size]]), training.rng.random(size)
        chosen = spread(among, among[:0], among.shape[1], *pool.cuts()[:2], luck)
        yield TrialPoints(node, among[chosen], np.ones((len(chosen), 1)))


@dataclass
class WholePaths:
    """Cyclic SDDP: a sampled path of `horizon` steps, and only then its cuts, from its end back."""

    horizon: int
    _path: list[TrialPoints] = field(default_factory=list)

    def __call__(self, training: TrainingState) -> Iterator[TrialPoints]:
        if not self._path:
            self._path = [_sample(training, 0, None, next_states(training, None))]
            for step in range(1, self.horizon):
                self._path.append(_sample(training, step, self._path[-1]))
        yield self._path.pop()
        training.mid_sweep = bool(self._path)


@dataclass
class StageByStage:
    """EDDP on a finite graph: the least saturated state of each stage, and then the cuts.

    A stage's level is 1, or 0 once all its next states are at 0. The last stage's are. Each step
    forward solves all outcomes, so it counts as an iteration, though it makes no cut.
    """

    levels: list[Saturation]
    _path: list[TrialPoints] = field(default_factory=list)
    _returning: bool = False

    def __call__(self, training: TrainingState) -> Iterator[TrialPoints]:
        path, levels, rng = self._path, self.levels, training.rng
        if not path:
            path.append(next_states(training, None).least_saturated(levels[0], rng)[0])
            self._returning = False
        if self._returning:
            yield (point := path.pop())
            level = levels[len(path) + 1](next_states(training, point).states).max()
            levels[len(path)].lower(point.states, [level])
        else:
            reached = next_states(training, path[-1], cut=False)
            path.append(reached.least_saturated(levels[len(path)], rng)[0])
            self._returning = len(path) == len(levels) - 1
