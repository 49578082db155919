"""The infinite-horizon agents of Ju and Lan: presets of `sddp` with other forward passes."""

import math
from functools import cached_property
from typing import Annotated, Any, Literal, NoReturn

from pydantic import Field

from sdpgym.checking import NonNegative, Positive, PositiveCount, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.criteria import NEGLIGIBLE_WEIGHT
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import graph_of
from sdpgym_agents.infinite import forward
from sdpgym_agents.infinite.forward import Saturating
from sdpgym_agents.infinite.saturation import Saturation
from sdpgym_agents.infinite.shapes import mean_discount, not_stationary, unrolled
from sdpgym_agents.sddp.agent import SDDP
from sdpgym_agents.sddp.plugins.protocols import ForwardPass, Plugins
from sdpgym_agents.sddp.plugins.stopping import Stalling
from sdpgym_agents.sddp.subproblems import exact
from sdpgym_agents.sddp.transforms.graphs import Forms

_SHORTEST_HORIZON, _LIFETIMES = 24, 1.2  # which gives the paper's 24 at 0.8 and 128 at 0.9906
_LEAST_STALL = 400
_BOUND_EVERY = 8  # the first stage changes slowly, and costs as much Python as a cut
_LEAST_BETWEEN_LONG_PATHS = 5000


class Stationary(SDDP):
    """What the methods share. An iteration solves all outcomes from one trial point.

    Args:
        horizon: The steps that a path looks ahead, Ju and Lan's T. By default
            1.2 / (1 - discount), and at least 24.
        epsilon: The width of a saturation cell, as a share of each state's range.
        tolerance: A cut gains nothing unless it could move the bound by this fraction.
        stall: Stop at the end of a sweep after this many iterations in which no cut gained
            anything. By default `2 * horizon`, and at least 400. That is no proof of optimality;
            `bracket` gives one.
        paths: These methods take one trial point at a time, so it can only be 1.
        **others: The other options of `SDDP`.
    """

    strength = 20

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        horizon: Annotated[PositiveCount, Field(ge=3, le=100_000)] | None = None,
        epsilon: Annotated[Positive, Field(ge=1e-12, le=1)] = 0.05,
        tolerance: NonNegative = 1e-5,
        stall: PositiveCount | None = None,
        paths: Literal[1] = 1,
        **others: Any,
    ) -> None:
        self._horizon, self._epsilon = horizon, epsilon
        self._tolerance, self._idle = tolerance, stall
        super().__init__(problem, **others)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_stationary(problem)

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return False

    @cached_property
    def horizon(self) -> int:
        """The steps that a path looks ahead, which is Ju and Lan's T."""
        usual = math.ceil(_LIFETIMES / (1 - mean_discount(graph_of(self.problem))))
        return self._horizon or max(usual, _SHORTEST_HORIZON)

    def _around(self, graph: PolicyGraph, forward_pass: ForwardPass, reason: str) -> Plugins:
        """The plug-ins that go with one of the forward passes, whose stall has this reason."""
        idle = self._idle or max(2 * self.horizon, 2 * len(graph.nodes), _LEAST_STALL)
        tolerance = self._tolerance * (1 - mean_discount(graph_of(self.problem)))
        look_every = max(10 * graph.criterion.length, _LEAST_BETWEEN_LONG_PATHS)
        stall, forms = Stalling(idle, tolerance, reason, look_every), Forms(graph, graph)
        plugins = Plugins(forms, forward_pass, forward.monte_carlo, exact, [stall], exact)
        return plugins._replace(bound_every=_BOUND_EVERY, paths=1 / self.horizon)

    def _levels(self, graph: PolicyGraph, top: int | None = None) -> Saturation:
        top = self.horizon - 1 if top is None else top
        return Saturation(graph.state_bounds, self._epsilon, top)


class InfEDDP(Stationary):
    """Inf-EDDP: cut at the least saturated next state, and start again every `horizon` steps."""

    name = "inf-eddp"

    def preset(self, graph: PolicyGraph) -> Plugins:
        return self._around(graph, Saturating(self._levels(graph), self.horizon), "saturated")


class CEInfEDDP(Stationary):
    """Continually exploring Inf-EDDP.

    Args:
        case: 1 starts again every `2 * horizon` steps. 2 does so only when the first stage's
            state is the least saturated.
        **others: The other options of `InfEDDP`.
    """

    name = "ce-inf-eddp"

    @checked
    def __init__(self, problem: Problem, *, case: Literal[1, 2] = 1, **others: Any) -> None:
        self._case = case
        super().__init__(problem, **others)

    def preset(self, graph: PolicyGraph) -> Plugins:
        restart = 2 * self.horizon if self._case == 1 else None
        return self._around(graph, Saturating(self._levels(graph), restart), "saturated")


class GapInfEDDP(Stationary):
    """CE-Inf-EDDP in which a state also saturates as the upper model closes in on the cuts.

    Args:
        bracket: The keywords of the upper model, as a dict. Training always ends with a bracket.
        **others: The other options of `InfEDDP`.
    """

    name = "gap-inf-eddp"

    @checked
    def __init__(
        self, problem: Problem, *, bracket: bool | dict[str, Any] = False, **others: Any
    ) -> None:
        super().__init__(problem, bracket=bracket or True, **others)

    def preset(self, graph: PolicyGraph) -> Plugins:
        levels = self._levels(graph)
        inspect = forward.GapLevels(levels, self.horizon, self._bracketing or {})
        return self._around(graph, Saturating(levels, 2 * self.horizon, inspect), "saturated")


class CEInfSDDP(Stationary):
    """Cut at a random next state, and start again every `2 * horizon` steps.

    It takes rings too, on which it samples several paths for some laps and cuts them backwards.
    """

    name = "ce-inf-sddp"
    strength = 60

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_stationary(problem, periodic=True)

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return True  # benchmarks/infinite_horizon.py shows why

    def preset(self, graph: PolicyGraph) -> Plugins:
        restart = 2 * max(self.horizon, len(graph.nodes))
        walk = forward.Laps if not_stationary(graph) else forward.RandomWalk
        return self._around(graph, walk(restart), "stalled")


class CyclicSDDP(Stationary):
    """A baseline: a path of `horizon` sampled steps, and then cuts along it in one model."""

    name = "cyclic-sddp"

    def preset(self, graph: PolicyGraph) -> Plugins:
        return self._around(graph, forward.WholePaths(self.horizon), "stalled")


class EDDP(Stationary):
    """A baseline: explorative dual dynamic programming on the first `horizon` stages.

    Each stage has its own cuts, and what follows the last counts at its lower bound. So the value
    is a valid bound that stays short of the optimum, and training stops by "horizon" where the
    other methods stall. The policy is the first stage's.
    """

    name = "eddp"

    def preset(self, graph: PolicyGraph) -> Plugins:
        levels = [self._levels(graph, int(t < self.horizon - 1)) for t in range(self.horizon)]
        beyond = mean_discount(graph) ** self.horizon
        reason = "horizon" if beyond > NEGLIGIBLE_WEIGHT else "stalled"
        return self._around(graph, forward.StageByStage(levels), reason)._replace(
            forms=Forms(graph, unrolled(graph, self.horizon)),
            note=f"The periods past the horizon, {beyond:.2g} of the weight, are not explored.",
        )


class HDDP(Stationary):
    """Hierarchical dual dynamic programming, for stages that are two-stage programs.

    Training solves each by 2SSA, which samples the second stage, so its time does not grow with
    the scenarios. The cuts are inexact, and the value is an estimate.

    Args:
        exploration: The method whose trial points it takes.
        outer: The primal-dual steps on a first stage, each of which samples one scenario.
        inner: The steps on that scenario.
        **others: The other options of `InfEDDP`, except `bracket` and multiple cuts.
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
        from sdpgym_agents.infinite.hierarchy import compile_2ssa  # loads numba

        self._exploration, self._steps = exploration, (outer, inner)
        super().__init__(problem, **others)
        if self._bracketing:
            self.bracket()
        if self._multiple:
            raise SdpgymError("2SSA takes the cuts by one subgradient, so hddp needs single cuts.")
        compile_2ssa(graph_of(problem))

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if reason := not_stationary(problem):
            return reason
        if not any(template.recourse.size for template in graph_of(problem).templates):
            return "no stage names a second stage with recourse(); use ce-inf-eddp"
        if graph_of(problem).has_squares:
            return "its primal-dual steps take no quadratic costs; use ce-inf-eddp"
        return None

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return True

    def preset(self, graph: PolicyGraph) -> Plugins:
        from sdpgym_agents.infinite.hierarchy import SampledRecourse

        restart = self.horizon * (1 if self._exploration == "inf-eddp" else 2)
        forward_pass: ForwardPass = Saturating(self._levels(graph), restart)
        if self._exploration == "cyclic-sddp":
            forward_pass = forward.WholePaths(self.horizon)
        plugins = self._around(graph, forward_pass, "stalled")
        solver = SampledRecourse(graph, *self._steps)
        return plugins._replace(duality=solver, stage_solver=solver, valid_cuts=False)

    def bracket(self, **keywords: Any) -> NoReturn:
        """Refuse, since inexact cuts are no side of a bracket.

        Args:
            **keywords: Those of `SDDP.bracket`.
        """
        raise SdpgymError("hddp's cuts are no bound, so it has no bracket. Use ce-inf-eddp.")
