"""Judging another policy's decisions by the optimal values."""

from collections.abc import Callable, Iterator

import numpy as np

from sdpgym.evaluation.regret import Judged
from sdpgym.model.columns import Array, Columns, spread
from sdpgym_agents.dp.stored.period import PeriodBuilder, StoredPeriod
from sdpgym_agents.dp.tables import TablePolicy

_REMEMBERED = 8


class Judge:
    """Finds the advantages of a policy's decisions.

    Args:
        optimal: The optimal values and actions.
        builder: Makes a builder that has the whole memory limit to itself.
        gain: The optimal cost a period under the average criterion, and otherwise 0.
    """

    def __init__(
        self, optimal: TablePolicy, builder: Callable[[], PeriodBuilder], gain: float
    ) -> None:
        self._problem, self._optimal, self._builder, self._gain = (
            optimal.problem,
            optimal,
            builder,
            gain,
        )

    def decisions(
        self, period: int, states: Columns, asked: Columns
    ) -> tuple[Judged, StoredPeriod]:
        """The advantage of each action once it is repaired, and the transitions that follow."""
        problem, builder = self._problem, self._builder()
        actions = [spread(part, len(states[0])) for part in problem.repair(period, states, asked)]
        built = builder.following(period, states, actions)
        later = self._optimal.after(period, built.successors)
        values, best = self._optimal.look_up(period, states)
        losses = built.action_values(later) - self._gain - values
        # The values of an endless horizon are good only to their tolerance.
        losses = np.where((np.array(actions) == best).all(axis=0), 0.0, losses.clip(min=0))
        return Judged(losses, np.transpose(actions), best.T), built

    def follow(
        self, choose: Callable[[int, Columns], Columns]
    ) -> Iterator[tuple[Columns, Array, Judged]]:
        """Carry the states' distribution through an episode under a policy."""
        problem, builder = self._problem, self._builder()
        keys, probabilities = builder.opening()
        known: dict[object, tuple[Columns, Judged, StoredPeriod]] = {}
        for step in range(problem.criterion.length):
            alive, period = builder.alive(keys), step if problem.horizon else 0
            keys, probabilities = keys[alive], probabilities[alive]
            if not len(keys):
                return
            # An endless horizon soon comes back to a set of states that it has had.
            seen = period, tuple(keys) if keys.dtype == object else keys.tobytes()
            if seen not in known:
                states: Columns = builder.keys.states(keys)
                known = dict([*known.items()][-_REMEMBERED:] if period == 0 else [])
                known[seen] = states, *self.decisions(period, states, choose(period, states))
            states, judged, built = known[seen]
            yield states, probabilities, judged
            keys, probabilities = (
                built.successors,
                np.bincount(built.choices.targets, probabilities),
            )
            for chance in built.steps:
                probabilities = probabilities @ chance.matrix
