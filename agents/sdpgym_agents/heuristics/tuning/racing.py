"""Tuning by simulation, which spends its episodes on the levels that are hard to tell apart."""

import numpy as np

from sdpgym.envs import streams
from sdpgym.model.columns import Array
from sdpgym.model.dynamic import DynamicProgram
from sdpgym_agents.heuristics.tuning.search import LevelSpace, Rule, Search, SearchReport, Work

_COARSE_GRID, _FINE_GRID = 25, 1500
_ROUNDS = ((1 / 8, 128), (1, 32), (4, 6), (32, 3))
"""For each round of a race: its episodes as a multiple of the sample, and how many go on."""
_ROWS = 2**14  # episodes played at once: few enough to stay in the cache


class RacingTuner:
    """A grid search, and then a local search from its best few points.

    Candidates are compared in a race. All play the same few episodes, the better ones play more,
    and so on. A candidate is an array of levels with a row for each period.

    Args:
        problem: The problem to simulate.
        rule: The action for given states and levels.
        space: The levels to try.
        seed: Chooses the tuning episodes.
        sample_steps: About how many periods a candidate has played after the second round.
    """

    def __init__(
        self, problem: DynamicProgram, rule: Rule, space: LevelSpace, seed: int, sample_steps: int
    ) -> None:
        self._problem, self._rule, self._space = problem, rule, space
        sample = max(sample_steps // problem.criterion.length, 1)
        self._rounds = [(max(int(share * sample), 1), kept) for share, kept in _ROUNDS]
        seeds = streams.episode_seeds("tuning", seed, self._rounds[-1][0])
        self._keys = streams.episode_key(streams.seed_key(seeds), np.zeros_like(seeds))
        self._totals: dict[tuple[int, bytes], float] = {}  # by round and candidate

    def search(self, levels: Array, quick_start: bool) -> Search:
        """Improve the levels until no neighbour of the best few is better.

        Args:
            levels: The best levels so far.
            quick_start: Whether to begin with a rough search, so that a small budget is of use.
        """
        leaders = levels[None]
        if quick_start:
            leaders = yield from self._race(leaders, self._grid(_COARSE_GRID), rounds=1)
        challengers, explored = self._grid(_FINE_GRID), set()
        while True:
            leaders = yield from self._race(leaders, challengers, len(self._rounds))
            new = [leader for leader in leaders if leader.tobytes() not in explored]
            if not new:
                return
            explored |= {leader.tobytes() for leader in new}
            challengers = np.concatenate([self._neighbours(leader) for leader in new])

    def _grid(self, points: int) -> Array:
        return np.repeat(self._space.grid(points)[:, None], self._problem.horizon or 1, axis=1)

    def _neighbours(self, levels: Array) -> Array:
        """The levels moved in all periods together, and in each period alone."""
        periods = len(levels)
        spans = np.unique([np.ones(periods, int), *np.eye(periods, dtype=int)], axis=0)
        moves = self._space.moves[:, None, None] * spans[:, :, None]
        return self._space.clip(levels + moves.reshape(-1, *levels.shape))

    def _race(self, leaders: Array, challengers: Array, rounds: int) -> Work[Array]:
        """The best few candidates, in order. The leader so far stays in until the last round."""
        field = np.concatenate([leaders, challengers])
        field = field[np.sort(np.unique(field, axis=0, return_index=True)[1])]
        totals = np.zeros(len(field))
        for number, (_, kept) in enumerate(self._rounds[:rounds]):
            totals += yield from self._round(number, field)
            # Candidates with equal totals have acted alike, so the first stands for them all.
            best = np.unique(totals, return_index=True)[1][:kept]
            going_on = best if number == rounds - 1 else np.union1d(best, [0])
            field, totals = field[going_on], totals[going_on]
        yield SearchReport(levels=field[0], cost=float(totals[0]) / self._rounds[rounds - 1][0])
        return field

    def _round(self, number: int, field: Array) -> Work[Array]:
        """Each candidate's total cost over the episodes that are new in a round."""
        keys = self._keys[self._rounds[number - 1][0] if number else 0 : self._rounds[number][0]]
        if not len(keys):
            return np.zeros(len(field))
        unplayed = [levels for levels in field if (number, levels.tobytes()) not in self._totals]
        size = max(_ROWS // len(keys), 1)
        for first in range(0, len(unplayed), size):
            batch = np.array(unplayed[first : first + size])
            totals = np.zeros(len(batch))
            for start in range(0, len(keys), _ROWS):
                totals += yield from self._play(batch, keys[start : start + _ROWS])
            names = ((number, levels.tobytes()) for levels in batch)
            self._totals.update(zip(names, totals.tolist(), strict=True))
        return np.array([self._totals[number, levels.tobytes()] for levels in field])

    def _play(self, candidates: Array, keys: Array) -> Work[Array]:
        """Each candidate's total cost over some episodes.

        States have a row for each candidate and a column for each episode. The noise has only the
        columns, so it is drawn once for all candidates.
        """
        problem, costs = self._problem, np.zeros((len(candidates), len(keys)))
        start = problem.start([*streams.batch_uniforms(keys, 0, problem.draws)])
        state = [np.broadcast_to(column, costs.shape) for column in start]
        by_period = np.ascontiguousarray(candidates.transpose(1, 2, 0))[..., None]
        for step in range(problem.criterion.length):
            period = step if problem.horizon else 0
            noise = [*streams.batch_uniforms(keys, step + 1, problem.draws)]
            action = self._rule(state, [*by_period[period]])
            after, parts, _, _ = problem.step(period, state, action, noise)
            state = [*after]
            if weight := problem.sign * problem.criterion.weight(step):
                costs += weight * sum(parts.values())
            yield SearchReport(steps=costs.size)
        return np.asarray(costs.sum(axis=1))
