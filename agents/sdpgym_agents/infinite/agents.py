"""The agents: `sddp` with another choice of trial points, and for `hddp` another stage solver."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, NoReturn

import numpy as np
from pydantic import Field

from sdpgym.agent.training import Kind, Result, Run
from sdpgym.checking import NonNegative, Positive, PositiveCount, Real, Seed, checked
from sdpgym.errors import SdpgymError
from sdpgym.lp.solver import Backend
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import graph_of
from sdpgym_agents.infinite import explorers
from sdpgym_agents.infinite.explorers import Explorer, Rng
from sdpgym_agents.infinite.saturation import Saturation
from sdpgym_agents.infinite.shapes import mean_discount, not_stationary, unrolled
from sdpgym_agents.infinite.survey import Reached, StageSolver, Survey, exact_stages
from sdpgym_agents.sddp.agent import SDDP
from sdpgym_agents.sddp.bracket import Bracketing, upper_model
from sdpgym_agents.sddp.interpolant import Interpolant
from sdpgym_agents.sddp.training import Trainer
from sdpgym_agents.sddp.workers import ALONE, Workers

Horizon = Annotated[PositiveCount, Field(ge=3, le=100_000)]
Epsilon = Annotated[Positive, Field(ge=1e-12, le=1)]
_SHORTEST_HORIZON, _LIFETIMES = 24, 1.2  # which gives the paper's 24 at 0.8 and 128 at 0.9906
_LEAST_QUIET = 200
_STEPS_BETWEEN_STARTS = 8  # the first stage changes slowly, and costs as much Python as a cut


class Stationary(SDDP):
    """What the methods share. An iteration solves all outcomes from one point."""

    strength = 20
    _periodic: ClassVar[bool] = False
    _end: ClassVar[str] = "stalled"

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        horizon: Horizon | None = None,
        epsilon: Epsilon = 0.05,
        tolerance: NonNegative = 1e-5,
        risk: Any = "mean",
        discretisation: Any = None,
        selection: bool = True,
        backend: Backend = "auto",
        bound: Real | None = None,
        bracket: Bracketing = False,
    ) -> None:
        self._given_horizon, self._epsilon, self._tolerance = horizon, epsilon, tolerance
        self._exploring: tuple[Survey, Explorer] | None = None
        super().__init__(
            problem,
            seed=seed,
            risk=risk,
            discretisation=discretisation,
            selection=selection,
            backend=backend,
            bound=bound,
            bracket=bracket,
        )

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_stationary(problem, cls._periodic)

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return False

    @cached_property
    def _discount(self) -> float:
        return mean_discount(graph_of(self.problem))

    @cached_property
    def horizon(self) -> int:
        """The paper's T."""
        usual = max(math.ceil(_LIFETIMES / (1 - self._discount)), _SHORTEST_HORIZON)
        return self._given_horizon or usual

    def _saturation(self, top: int | None = None) -> Saturation:
        levels = self.horizon - 1 if top is None else top
        return Saturation(self._graph.state_bounds, self._epsilon, levels)

    @abstractmethod
    def _explorer(self, survey: Survey, rng: Rng) -> Explorer:
        """The method's rule."""

    def _stages(self, rng: Rng) -> StageSolver:
        return exact_stages(self._training)

    def _iterate(self, run: Run, trainer: Trainer, workers: Workers) -> str:
        if self._exploring is None:
            rng = np.random.default_rng([self.seed, run.iterations_before + run.iterations])
            survey = Survey(self._training, self._stages(rng))
            self._exploring = survey, self._explorer(survey, rng)
            next(self._exploring[1])
        # A generator that an exception has passed through is spent, so it is put back last.
        (survey, explorer), self._exploring = self._exploring, None
        survey.trainer, survey.gain, quiet = trainer, 0.0, 0
        first, reason = self._start(survey), None
        while not reason:
            swept, quiet = explorer.send(first), quiet + 1
            if swept and quiet >= max(self.horizon, _LEAST_QUIET):
                small = survey.gain <= self._tolerance * (1 - self._discount) * abs(self._best)
                reason, survey.gain, quiet = self._end if small else None, 0.0, 0
            reason = reason or run.exhausted(ahead=1)
            if reason or run.iterations % _STEPS_BETWEEN_STARTS == 0:
                first = self._start(survey)
            run.record(self._graph.sign * self._best)
        self._exploring = survey, explorer
        return reason

    def _floored(self, trainer: Trainer) -> bool:
        return True  # one trial point at a time cannot rule it out

    def _start(self, survey: Survey) -> Reached:
        bound, first = survey.first()
        self._best = max(self._best, bound)
        return first


class InfEDDP(Stationary):
    """Inf-EDDP: cut at the least saturated next state, and start again every `horizon` steps.

    Args:
        horizon: The paper's T. By default 1.2 / (1 - discount), and at least 24.
        epsilon: The width of a saturation cell, as a share of each state's range.
        tolerance: Stop after whole sweeps, of 200 iterations or more, in which no cut gained
            enough to move the bound by this fraction. That is no proof; `bracket` gives one.

    The other options are those of `SDDP`.
    """

    name = "inf-eddp"
    _end = "saturated"

    def _explorer(self, survey: Survey, rng: Rng) -> Explorer:
        return explorers.saturating(survey, self._saturation(), rng, self.horizon)


class CEInfEDDP(Stationary):
    """Continually exploring Inf-EDDP.

    Args:
        case: 1 starts again every `2 * horizon` steps. 2 does so only when the first stage's
            state is the least saturated.

    The other options are those of `InfEDDP`.
    """

    name = "ce-inf-eddp"
    _end = "saturated"

    @checked
    def __init__(self, problem: Problem, *, case: Literal[1, 2] = 1, **others: Any) -> None:
        self._case = case
        super().__init__(problem, **others)

    def _explorer(self, survey: Survey, rng: Rng) -> Explorer:
        reset = 2 * self.horizon if self._case == 1 else None
        return explorers.saturating(survey, self._saturation(), rng, reset)


class GapInfEDDP(Stationary):
    """CE-Inf-EDDP in which a state also saturates as the upper model closes in on the cuts.

    Training always ends with a `bracket`, whose keywords also shape the model along the way.
    """

    name = "gap-inf-eddp"
    _end = "saturated"

    def _set_up(self) -> None:
        self._bracketing = self._bracketing or {}
        super()._set_up()

    def _explorer(self, survey: Survey, rng: Rng) -> Explorer:
        def renew() -> Interpolant:
            settings = (self._bracketing or {}) | {"rough": True}
            upper = upper_model(self._model, self._aversion, ALONE, self.seed, **settings)
            interpolant = upper.interpolant(0)
            assert interpolant is not None  # or the model's value would have been refused
            return interpolant

        saturation = self._saturation()
        inspect = explorers.GapLevels(survey, saturation, self.horizon, renew)
        return explorers.saturating(survey, saturation, rng, 2 * self.horizon, inspect)


class CEInfSDDP(Stationary):
    """Cut at a random next state, and start again every `2 * horizon` steps. It takes rings too."""

    name = "ce-inf-sddp"
    strength = 60
    _periodic = True

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        """benchmarks/infinite_horizon.py shows why this one is the default where it applies."""
        return True

    def _explorer(self, survey: Survey, rng: Rng) -> Explorer:
        return explorers.sampling(survey, rng, max(2 * self.horizon, 2 * len(self._graph.nodes)))


class CyclicSDDP(Stationary):
    """A baseline: a path of `horizon` sampled steps, and then cuts along it in one model."""

    name = "cyclic-sddp"

    def _explorer(self, survey: Survey, rng: Rng) -> Explorer:
        return explorers.passes(survey, rng, self.horizon)


class EDDP(Stationary):
    """A baseline: explorative dual dynamic programming on the first `horizon` stages.

    Each stage has its own cuts, and what follows the last counts at its floor. So the bound is
    valid, but stays below the optimum by about discount^horizon. The policy is the first stage's.
    """

    name = "eddp"

    def _set_up(self) -> None:
        super()._set_up()
        self._training = self._approximate(unrolled(self._graph, self.horizon))
        self._model = self._training.sharing_cuts(self._graph)
        self._aversion = self._aversion.on(self._training.graph)

    def _floors(self) -> list[Array]:
        return super()._floors()[:1] * len(self._training.graph.nodes)

    def _explorer(self, survey: Survey, rng: Rng) -> Explorer:
        levels = [self._saturation(int(t < self.horizon - 1)) for t in range(self.horizon)]
        return explorers.staged(survey, levels, rng)


class HDDP(Stationary):
    """Hierarchical dual dynamic programming, for stages that are two-stage programs.

    Training solves each by 2SSA, which samples the second stage, so its time does not grow with
    the scenarios. The cuts are inexact, and the value is an estimate.

    Args:
        exploration: The method whose trial points it takes.
        outer: The primal-dual steps on a first stage, each of which samples one scenario.
        inner: The steps on that scenario.

    The other options are those of `InfEDDP`.
    """

    name = "hddp"
    strength = 0

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        exploration: Literal["ce-inf-eddp", "inf-eddp", "cyclic-sddp"] = "ce-inf-eddp",
        outer: Annotated[PositiveCount, Field(ge=2)] = 60,
        inner: Annotated[PositiveCount, Field(ge=2)] = 6,
        **others: Any,
    ) -> None:
        self._exploration, self._steps = exploration, (outer, inner)
        super().__init__(problem, **others)
        if self._bracketing is not None:
            self.bracket()
        from sdpgym_agents.infinite.hierarchy import warm_up  # loads numba

        warm_up(graph_of(problem))

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if reason := not_stationary(problem):
            return reason
        if not any(template.recourse.size for template in graph_of(problem).templates):
            return "no stage names a second stage with recourse(); use ce-inf-eddp"
        return None

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return True

    def _stages(self, rng: Rng) -> StageSolver:
        from sdpgym_agents.infinite.hierarchy import sampled_stages

        return sampled_stages(self._training, rng, *self._steps)

    def _explorer(self, survey: Survey, rng: Rng) -> Explorer:
        if self._exploration == "cyclic-sddp":
            return explorers.passes(survey, rng, self.horizon)
        reset = self.horizon * (1 if self._exploration == "inf-eddp" else 2)
        return explorers.saturating(survey, self._saturation(), rng, reset)

    def _start(self, survey: Survey) -> Reached:
        self._best, first = survey.first()  # the highest of noisy values would be biased
        return first

    def bracket(self, **_: Any) -> NoReturn:
        """There is none."""
        raise SdpgymError("hddp's cuts are no bound, so it has no bracket. Use ce-inf-eddp.")

    def _kind(self, trainer: Trainer) -> Kind:
        return "estimate"

    def _learn(self, run: Run) -> Result:
        return super()._learn(run).noting("The cuts are inexact, so the value is no bound.")
