"""Echelon base stock for stages in series, with optimal levels and with newsvendor ones."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import Seed, checked
from sdpgym.errors import TooLargeError
from sdpgym.model.columns import Array, Columns
from sdpgym.model.noise import Distribution
from sdpgym.model.problem import Problem
from sdpgym.problems.demand import newsvendor_level, total_masses
from sdpgym.problems.serial import Serial
from sdpgym_agents.discrete import act_by_period

_TIE = 1e-12
_SHORTFALL_TAIL = 1e-15
_MOST_ENTRIES = 3e7


class EchelonBaseStock(Agent):
    """Raise each stage's echelon position to its level, as far as the stock above allows.

    The position of a stage is all that is at it, below it or due to it, less what is owed.

    Args:
        problem: A Serial problem.
        seed: Has no effect, since nothing is drawn.
    """

    seeded = False
    problem: Serial

    @checked
    def __init__(self, problem: Problem, *, seed: Seed = 0) -> None:
        super().__init__(problem, seed=seed)
        self._levels: list[int] = []

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if isinstance(problem, Serial) else "it is for the stages in series of Serial"

    @property
    def levels(self) -> dict[str, list[int]]:
        """Under "S", the level of each stage, from the one that meets demand."""
        self.result  # noqa: B018  # raises if untrained
        return {"S": [*self._levels]}

    @abstractmethod
    def _learn(self, run: Run) -> Result: ...

    def _act(self, observations: Array) -> Array:
        def choose(period: int, states: Columns, rows: Array) -> Columns:
            positions = zip(self._levels, self.problem.positions(states), strict=True)
            return self.problem.repair(period, states, [level - at for level, at in positions])

        return act_by_period(self.problem, observations, choose)

    def _export(self) -> dict[str, Array]:
        return {"levels": np.array(self._levels)}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._levels = arrays["levels"].reshape(len(self.problem.actions)).astype(int).tolist()


class ShangSong(EchelonBaseStock):
    """Echelon base stock with Shang and Song's (2003) levels, each the mean of two newsvendors'.

    Both newsvendors cover the lead times of a stage and all below it. One holds at the rate of
    that stage, and the other at that of the first. The mean is rounded down, and takes no account
    of `max_order`.
    """

    name = "shang-song"
    needs_training = False

    def _learn(self, run: Run) -> Result:
        problem, levels = self.problem, []
        rates = [*problem.holding, 0]
        for j, periods in enumerate(itertools.accumulate(problem.lead_times)):
            underage = problem.penalty + rates[j + 1]
            overages = (max(rate - rates[j + 1], 0) for rate in (rates[0], rates[j]))
            bounds = (newsvendor_level(problem.demand, periods, underage, o) for o in overages)
            levels.append(sum(bounds) // 2)
        self._levels = levels
        return run.finish("solved")


class ClarkScarf(EchelonBaseStock):
    """The optimum of stages in series, by Clark and Scarf's (1960) recursion.

    It takes one newsvendor step for each stage, and lists no states. Where `max_order` is below
    the largest demand, the last stage falls short of its level at times, and the recursion allows
    for that (Federgruen and Zipkin 1986).
    """

    name = "clark-scarf"
    strength = 110
    _cost = 0.0

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return type(problem) is Serial  # a subclass may have other dynamics

    def _learn(self, run: Run) -> Result:
        self._levels, self._cost = echelon_recursion(self.problem)
        run.record(self._cost)
        return self._finish(run, "solved")

    def _interim(self, run: Run) -> Result | None:
        return self._finish(run, "unfinished") if self._levels else None

    def _finish(self, run: Run, stopped_by: str) -> Result:
        if doubt := self._doubt():
            return run.finish(stopped_by, self._cost, "estimate").noting(doubt)
        return run.finish(stopped_by, self._cost, "optimum", error=0.0)

    def _doubt(self) -> str | None:
        """Why the recursion's value might not be the optimum of the problem as it is played."""
        problem = self.problem
        if type(problem) is not Serial:
            return "The value is the optimum of Serial itself, which this subclass may change."
        # At the end of its range a backlog stops growing. To stay there must cost more than the
        # optimum and than bringing the forgiven units through all stages would.
        forgiven = problem.demand.values[-1] * sum(problem.lead_times)
        saved = self._cost + forgiven * (max(problem.holding) + problem.penalty)
        if problem.penalty and (
            problem.penalty * problem.reach < saved or self._levels[-1] > problem.reach
        ):
            return (
                "The value is the optimum without limits on stock and backlog. Those that follow "
                "from this cutoff may change it: raise cutoff."
            )
        return None

    def _restore(self, arrays: dict[str, Array]) -> None:
        super()._restore(arrays)
        self._cost = float(arrays["cost"])

    def _export(self) -> dict[str, Array]:
        return super()._export() | {"cost": np.array(self._cost)}


def echelon_recursion(problem: Serial, given: Sequence[int] = ()) -> tuple[list[int], float]:
    """Echelon levels and their long-run cost a period.

    `costs[y]` is the cost of the stages so far if their echelon has y units, for y from 0 to the
    highest level that can be of use. Below 0 it is linear, and each unit short adds `slope`.

    Args:
        problem: The stages and their costs.
        given: Levels to evaluate, of 0 or more. Without any, the optimal ones are found.
    """
    demand, rates = problem.demand, [*problem.holding, 0]
    if not (problem.penalty or given):  # then it is best never to order
        return [-problem.reach] * len(problem.actions), 0.0
    shortfall = _shortfall(demand, problem.max_order)
    stocks = np.arange(max([sum(problem.lead_times) * demand.values[-1], *given]) + len(shortfall))
    costs, slope, levels = np.zeros(len(stocks)), problem.penalty + rates[0], []
    for j, lead_time in enumerate(problem.lead_times):
        echelon_rate = rates[j] - rates[j + 1]
        slope -= echelon_rate
        costs = _expected(costs + echelon_rate * stocks, slope, total_masses([demand] * lead_time))
        if j == len(problem.lead_times) - 1:
            costs = _expected(costs, slope, shortfall)
            if problem.max_order == demand.values[0]:  # it can never get ahead of a certain demand
                costs = costs[: problem.max_order + 1]
        best = int(np.argmax(costs <= costs.min() + _TIE * abs(costs).max()))
        levels.append(given[j] if given else best)
        costs = costs[np.minimum(np.arange(len(costs)), levels[-1])]
    return levels, max(float(costs[-1]), 0.0)


def _expected(costs: Array, slope: float, masses: Array) -> Array:
    """The mean of `costs[y - D]` for each y, where D is k with probability `masses[k]`."""
    from scipy import signal  # which is slow to load

    below = costs[0] + slope * np.arange(len(masses) - 1, 0, -1)
    return np.asarray(signal.convolve(np.concatenate([below, costs]), masses, "valid"))


def _shortfall(demand: Distribution, capacity: int) -> Array:
    """The long-run probabilities that orders of at most `capacity` are 0, 1, ... units behind.

    The shortfall V becomes max(V + D - capacity, 0) in each period. Its tail is below exp(-r v),
    where r solves E exp(r (D - capacity)) = 1 (Kingman 1970), and is cut where that is negligible.
    """
    from scipy import linalg, optimize, special

    steps, masses = demand.array - capacity, demand.probabilities
    if steps[-1] <= 0:
        return np.ones(1)
    rate = optimize.brentq(lambda r: special.logsumexp(r * steps, b=masses) / r, 1e-9, 1e3)
    size = math.ceil(-math.log(_SHORTFALL_TAIL) / rate) + 1
    rise, fall = int(steps[-1]), int(-steps[0])
    if size * (2 * rise + fall) > _MOST_ENTRIES:
        raise TooLargeError(
            f"With max_order {capacity} so near the mean demand, the supplier can fall {size:,} "
            "units behind, which is too many to list. Raise max_order, or use larger units."
        )
    # The probabilities P(V > v) = P(step > v) + sum of P(step) P(V > v - step) are banded.
    bands = np.zeros((rise + fall + 1, size))
    bands[steps + fall] = -masses[:, None]
    bands[fall] += 1
    beyond = np.append(np.cumsum(masses[::-1])[::-1], 0)
    tails = linalg.solve_banded(
        (rise, fall), bands, beyond[steps.searchsorted(range(size), "right")]
    )
    return np.asarray(-np.diff(tails, prepend=1, append=0))
