"""Judging another policy's decisions by the optimal values."""

from collections.abc import Callable, Iterator

import numpy as np

from sdpgym.evaluation.regret import Judged
from sdpgym.model.columns import Array, Columns, spread
from sdpgym_agents.dp.stage import Stage, StageBuilder
from sdpgym_agents.dp.tables import TablePolicy

_REMEMBERED = 8


class Judge:
    """`gain` is the optimal cost a period under the average criterion, and otherwise 0."""

    def __init__(
        self, optimal: TablePolicy, builder: Callable[[], StageBuilder], gain: float
    ) -> None:
        self._problem, self._optimal, self._builder, self._gain = (
            optimal.problem,
            optimal,
            builder,
            gain,
        )

    def decisions(self, period: int, states: Columns, asked: Columns) -> tuple[Judged, Stage]:
        """The advantage of each action once it is repaired, and the stage that it makes."""
        problem, builder = self._problem, self._builder()
        actions = [spread(part, len(states[0])) for part in problem.repair(period, states, asked)]
        stage = builder.following(period, states, actions)
        later = self._optimal.after(period, stage.successors)
        values, best = self._optimal.look_up(period, states)
        losses = stage.action_values(later) - self._gain - values
        # The values of an endless horizon are good only to their tolerance.
        losses = np.where((np.array(actions) == best).all(axis=0), 0.0, losses.clip(min=0))
        return Judged(losses, np.transpose(actions), best.T), stage

    def follow(
        self, choose: Callable[[int, Columns], Columns]
    ) -> Iterator[tuple[Columns, Array, Judged]]:
        """Carry the states' distribution through an episode under a policy."""
        problem, builder = self._problem, self._builder()
        keys, probabilities = builder.opening()
        known: dict[object, tuple[Columns, Judged, Stage]] = {}
        for step in range(problem.criterion.length):
            alive, period = builder.alive(keys), step if problem.horizon else 0
            keys, probabilities = keys[alive], probabilities[alive]
            if not len(keys):
                return
            # An endless horizon soon comes back to a set of states that it has had.
            if (seen := (period, *keys.tolist())) not in known:
                states: Columns = builder.keys.decode(keys, builder.keys.state)
                known = dict([*known.items()][-_REMEMBERED:] if period == 0 else [])
                known[seen] = states, *self.decisions(period, states, choose(period, states))
            states, judged, stage = known[seen]
            yield states, probabilities, judged
            keys, probabilities = (
                stage.successors,
                np.bincount(stage.choices.targets, probabilities),
            )
            for chance in stage.steps:
                probabilities = probabilities @ chance.matrix
