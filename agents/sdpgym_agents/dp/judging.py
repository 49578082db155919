"""Judging another policy's decisions by the optimal values."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sdpgym.evaluation.regret import Judged
from sdpgym.model.columns import Array, Columns, select, spread
from sdpgym.model.dynamic import DynamicProgram
from sdpgym_agents.dp.instances import InstanceSolve
from sdpgym_agents.dp.solving import ExactSolve
from sdpgym_agents.dp.stored.period import StoredPeriod

_REMEMBERED = 8


def played_values(
    solve: ExactSolve, period: int, states: Columns, asked: Columns
) -> tuple[Array, StoredPeriod]:
    """Q* as a cost for each state's action once it is repaired, and the transitions that follow."""
    repaired = solve.policy.problem.repair(period, states, asked)
    actions = [spread(part, len(states[0])) for part in repaired]
    built = solve.builder().following(period, states, actions)
    return built.action_values(solve.policy.after(period, built.successors)) - solve.gain, built


def _decisions(
    solve: ExactSolve, period: int, states: Columns, asked: Columns
) -> tuple[Judged, StoredPeriod]:
    played, built = played_values(solve, period, states, asked)
    (values, best), actions = solve.policy.look_up(period, states), built.choices.actions
    # The values of an endless horizon are good only to their tolerance.
    losses = np.where((actions == best).all(axis=0), 0.0, (played - values).clip(min=0))
    return Judged(losses, actions.T, best.T), built


def _joined(parts: list[Judged]) -> Judged:
    return Judged(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]


def judge(
    solve: ExactSolve | InstanceSolve, period: int, states: Columns, asked: Columns
) -> Judged:
    """The advantage of each action once it is repaired."""
    judged, places = [], []
    for one, rows, own in solve.pieces(states):
        judged.append(_decisions(one, period, own, select(asked, rows))[0])
        places.append(rows)
    order = np.concatenate(places).argsort()
    return Judged(*(column[order] for column in _joined(judged)))


class _Front(NamedTuple):
    """The states that one instance can be in at some step. A plain problem is one instance."""

    solve: ExactSolve
    parameters: tuple[int, ...]
    keys: Array
    probabilities: Array

    def alive(self) -> "_Front":
        kept = self.solve.builder().alive(self.keys)
        return self._replace(keys=self.keys[kept], probabilities=self.probabilities[kept])

    def after(self, built: StoredPeriod) -> "_Front":
        probabilities = np.bincount(built.choices.targets, self.probabilities)
        for chance in built.steps:
            probabilities = probabilities @ chance.matrix
        return self._replace(keys=built.successors, probabilities=probabilities)

    def identity(self) -> object:
        keys = self.keys
        return self.parameters, tuple(keys) if keys.dtype == object else keys.tobytes()


def follow(
    problem: DynamicProgram,
    solve: ExactSolve | InstanceSolve,
    choose: Callable[[int, Columns], Columns],
) -> Iterator[tuple[Columns, Array, Judged]]:
    """Carry the states' distribution through a test episode under a policy."""
    fronts = []
    for one, parameters, share in solve.starts():
        keys, probabilities = one.builder().opening()
        fronts.append(_Front(one, parameters, keys, share * probabilities))
    known: dict[object, tuple[Columns, Judged, list[StoredPeriod]]] = {}
    for step in range(problem.criterion.length):
        period = step if problem.horizon else 0
        if not (fronts := [front for front in map(_Front.alive, fronts) if len(front.keys)]):
            return
        # An endless horizon soon comes back to a set of states that it has had.
        seen = period, *map(_Front.identity, fronts)
        if seen not in known:
            known = dict([*known.items()][-_REMEMBERED:] if period == 0 else [])
            known[seen] = _step(fronts, period, choose)
        states, judged, built = known[seen]
        yield states, np.concatenate([front.probabilities for front in fronts]), judged
        fronts = [*map(_Front.after, fronts, built)]


def _step(
    fronts: list[_Front], period: int, choose: Callable[[int, Columns], Columns]
) -> tuple[Columns, Judged, list[StoredPeriod]]:
    """Ask the policy once about the states of all instances, and judge it on each."""
    own = [front.solve.policy.keys.states(front.keys) for front in fronts]
    sizes = [len(front.keys) for front in fronts]
    parameters = np.array([front.parameters for front in fronts], np.int64).T
    states = [*map(np.concatenate, zip(*own, strict=True)), *parameters.repeat(sizes, axis=1)]
    asked = np.array([spread(part, sum(sizes)) for part in choose(period, states)])
    found = [
        _decisions(front.solve, period, some, [*actions])
        for front, some, actions in zip(
            fronts, own, np.split(asked, np.cumsum(sizes)[:-1], axis=1), strict=True
        )
    ]
    return states, _joined([judged for judged, _ in found]), [built for _, built in found]
