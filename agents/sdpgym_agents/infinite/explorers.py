"""The rules by which each method picks its next trial point.

Each is a generator that is sent where the first stage now leads. It solves one set of outcomes,
which the paper counts as a subproblem, and yields whether that completed a sweep.
"""

import itertools
import math
from collections.abc import Callable, Generator
from typing import TypeAlias

import numpy as np

from sdpgym.model.columns import Array
from sdpgym_agents.infinite.saturation import Saturation
from sdpgym_agents.infinite.survey import Point, Reached, Survey
from sdpgym_agents.sddp.interpolant import Heights, Interpolant

Explorer: TypeAlias = Generator[bool, Reached, None]
Rng: TypeAlias = np.random.Generator
_GROWTH = 2


def least_saturated(reached: Reached, saturation: Saturation, rng: Rng) -> tuple[Point, int]:
    """The next state with the highest level, and that level. Ties go by the outcomes' odds."""
    levels = saturation(reached.states)
    highest = int(levels.max())
    return reached.draw(rng, levels == highest), highest


def saturating(
    survey: Survey,
    saturation: Saturation,
    rng: Rng,
    reset: int | None,
    inspect: Callable[[Array], None] | None = None,
) -> Explorer:
    """Inf-EDDP and its continually exploring forms. A sweep ends when the start is saturated.

    The trial point goes back to the start every `reset` steps. With None it never does, but the
    start competes with the next states. `inspect` may lower the levels of those first.
    """
    first = yield False
    while True:
        point = least_saturated(first, saturation, rng)[0]
        for step in itertools.count(1):
            reached = survey.cut(point)
            if inspect:
                inspect(reached.states)
            if reset is None:
                reached = Reached(*map(np.concatenate, zip(first, reached, strict=True)))
            following, level = least_saturated(reached, saturation, rng)
            saturation.lower(point.state[None], [level - 1])
            saturated = bool(saturation(first.states).max() <= 1)
            first = yield saturated
            if saturated:
                break
            point = following
            if reset and step % reset == 0:
                point = least_saturated(first, saturation, rng)[0]
        saturation.clear()


class GapLevels:
    """Gap-Inf-EDDP's use of the upper model: a state is as saturated as its gap is small.

    Level t stands for a gap of discount^(horizon - 1 - t) times the widest at the model's own
    points. The model is made anew each time the count of steps has doubled.
    """

    def __init__(
        self,
        survey: Survey,
        saturation: Saturation,
        horizon: int,
        renew: Callable[[], Interpolant],
    ) -> None:
        self._model, self._saturation, self._renew = survey.model, saturation, renew
        self._horizon, self._steps, self._due = horizon, 0, 1

    def __call__(self, states: Array) -> None:
        self._steps += 1
        graph, lower = self._model.graph, self._model.pools[0][0].heights
        if self._steps >= self._due:
            self._due, upper = _GROWTH * self._steps + self._horizon // 2, self._renew()
            self._upper = Heights(upper, graph.cost_unit)
            # Corners are far from the policy's way, and the cuts are never made to fit there.
            self._widest = float(np.median(upper.values - lower(upper.points))) * _GROWTH
            self._saturation.clear()
        if self._widest > 0:
            shares = ((self._upper(states) - lower(states)) / self._widest).clip(1e-300, 1)
            drops = np.floor(np.log(shares) / math.log(graph.criterion.discount))
            self._saturation.lower(states, (self._horizon - 1 - drops).clip(0).astype(int).tolist())


def sampling(survey: Survey, rng: Rng, reset: int) -> Explorer:
    """CE-Inf-SDDP: cut, move to a random next state, and every `reset` steps start again."""
    first = yield False
    while True:
        reached = first
        for step in range(1, reset + 1):
            reached = survey.cut(reached.draw(rng))
            first = yield step == reset


def passes(survey: Survey, rng: Rng, horizon: int) -> Explorer:
    """Cyclic SDDP: a whole sampled path, and only then the cuts, from its end back."""
    first = yield False
    while True:
        path = [first.draw(rng)]
        while len(path) < horizon:
            path.append(survey.follow(path[-1], rng))
        while path:
            survey.cut(path.pop())
            first = yield not path


def staged(survey: Survey, saturations: list[Saturation], rng: Rng) -> Explorer:
    """EDDP on a finite graph: the least saturated state of each stage, and then the cuts.

    A stage's level is 1, or 0 once all its next states are at 0. The last stage's are.
    """
    first = yield False
    while True:
        path = [least_saturated(first, saturations[0], rng)[0]]
        for saturation in saturations[1:-1]:
            path.append(least_saturated(survey.look(path[-1]), saturation, rng)[0])
            first = yield False
        while path:
            point = path.pop()
            level = saturations[len(path) + 1](survey.cut(point).states).max()
            saturations[len(path)].lower(point.state[None], [level])
            first = yield not path
