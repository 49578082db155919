"""The `sddp` agent."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Kind, Result, Run
from sdpgym.checking import NonNegative, PositiveCount, Real, Seed, check, checked
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.episodes import Episodes, scored_seeds
from sdpgym.evaluation.regret import Judged
from sdpgym.evaluation.statistics import interval
from sdpgym.formats.files import PathLike
from sdpgym.lp.solver import Backend
from sdpgym.model.columns import Array, Columns
from sdpgym.model.graph.chance import NodeStates
from sdpgym.model.graph.failure import StageError
from sdpgym.model.graph.process import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import Decisions, act_by_node, graph_of, not_convex
from sdpgym_agents.scenarios.discretisation import Discretisation
from sdpgym_agents.sddp import exchange, judging
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.aversion import Aversion
from sdpgym_agents.sddp.bracket import (
    POINTS,
    Bracket,
    Bracketing,
    check_convex,
    check_keywords,
    upper_model,
)
from sdpgym_agents.sddp.duality import benders
from sdpgym_agents.sddp.expectation import Valuation
from sdpgym_agents.sddp.exploration import SampledPaths
from sdpgym_agents.sddp.floors import floors_under, is_proven
from sdpgym_agents.sddp.lattices import with_common_children
from sdpgym_agents.sddp.schedule import FIRST_PATHS, GrowingSweeps
from sdpgym_agents.sddp.simulation import Estimate, Simulation, controlled_costs, simulate
from sdpgym_agents.sddp.stopping import Rule, Stalling, Standing, Statistical
from sdpgym_agents.sddp.training import Trainer
from sdpgym_agents.sddp.warming import warm_up
from sdpgym_agents.sddp.workers import ALONE, Workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Threads = Annotated[PositiveCount, Field(le=256)]
_DEFAULT_SECONDS = 60
_SHARE_OF_TIME_PLANNED = 0.98
_log = logging.getLogger("sdpgym")


class SDDP(Agent):
    """Stochastic dual dynamic programming, for policy graphs.

    Its value is a bound that no policy can beat. Without a limit, training stops after a minute.

    Args:
        threads: With a seed and a limit in iterations, the result is the same for any number.
        risk: A measure from `sdpgym_agents.risk` or your own, or a list with one for each stage.
        discretisation: For continuous noise or a process: a `Discretisation`, or its keywords as
            a dict. The value then bounds only the finite model, and is an estimate.
        cuts: "single" averages a node's outcomes into one cut. "multiple" keeps one for each,
            which takes fewer iterations and makes each slower.
        selection: Drop the cuts that are not the highest at any trial point.
        paths: Trial points for each stage in an iteration. By default 16, growing later on unless
            `learn` is given a limit in iterations.
        backend: "auto" takes the compiled kernel for small linear stages and HiGHS for the rest.
        bound: A value that no node's expected future can beat. By default it is derived.
        stall: Stop after this many iterations in which no cut gained anything.
        gap: Stop once `estimate` puts the gap within this fraction.
        improvement: Stop once a paired comparison with an earlier policy shows a change within
            this fraction.
        episodes: The sample for `gap` and `improvement`.
        bracket: After training, call `bracket` and put its width in `result.error`. A dict gives
            its keywords.
    """

    name = "sddp"
    strength = 50

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: Threads = 1,
        risk: Any = "mean",
        discretisation: Any = None,
        cuts: Literal["single", "multiple"] = "single",
        selection: bool = True,
        paths: PositiveCount | None = None,
        backend: Backend = "auto",
        bound: Real | None = None,
        stall: PositiveCount = 20,
        gap: NonNegative | None = None,
        improvement: NonNegative | None = None,
        episodes: Episodes = 200,
        bracket: Bracketing = False,
    ) -> None:
        super().__init__(problem, seed=seed)
        self._bracketing = None if bracket is False else check_keywords(bracket)
        if self._bracketing is not None:
            check_convex(graph_of(problem))
        self._threads, self._paths, self._bound = threads, paths, bound
        self._stall, self._gap, self._improvement, self._episodes = (
            stall,
            gap,
            improvement,
            episodes,
        )
        self._approximate = partial(
            Approximation, backend=backend, multiple=cuts == "multiple", select=selection
        )
        true = graph_of(problem)
        self.discretisation = self._discretisation(true, discretisation)
        """How a true process was made finite, or None if the graph is finite as it stands."""
        self._aversion = Aversion(true, risk)
        self.arguments = {**self.arguments, "risk": self._aversion.description}
        if cuts == "multiple" and not self._aversion.neutral:
            raise SdpgymError("A risk measure needs single cuts.")
        if gap is not None or improvement is not None:
            self._check_neutral()
        if self.discretisation is None:  # otherwise that is part of training
            self._set_up()
        warm_up(backend)

    def _discretisation(self, true: PolicyGraph, given: Any) -> Discretisation | None:
        if given is None and true.chances.finite:
            return None
        if not isinstance(given, Discretisation):
            settings = check("discretisation", given or {}, dict[str, Any])
            given = Discretisation(true, **{"seed": self.seed} | settings)
        if given.problem.fingerprint != true.fingerprint:
            raise SdpgymError("The discretisation was made for another problem.")
        self.arguments = {**self.arguments, "discretisation": given.arguments}
        return given  # type: ignore[no-any-return]

    def _set_up(self) -> None:
        finite = self.discretisation.graph if self.discretisation else graph_of(self.problem)
        self._graph, trained = self._forms(finite)
        self._aversion = self._aversion.on(self._graph)
        self._model = self._approximate(self._graph)
        filled = None if self._model.multiple else with_common_children(trained)
        self._training = self._model.sharing_cuts(filled or trained)
        self._unfilled = trained if filled else None

    def _check_neutral(self) -> None:
        if not self._aversion.neutral:
            raise SdpgymError(
                "A risk-adjusted bound cannot be compared with a mean, so there is no gap or "
                "estimate. Use bracket for a gap, and sdpgym.evaluate for the mean."
            )

    def _forms(self, graph: PolicyGraph) -> tuple[PolicyGraph, PolicyGraph]:
        """The graph on which the policy acts, and the one on which it trains."""
        return graph, graph

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_convex(problem)

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        """With integers it has only Benders cuts, so `policy-graph` is better."""
        return not graph_of(problem).has_integers

    def _act(self, observations: Array) -> Array:
        return act_by_node(self.problem, observations, self._decide_truly)

    def _decide_truly(self, number: int, here: NodeStates) -> Decisions:
        """Decisions in the true graph's terms, whatever form the policy was trained on."""
        asked = (
            self.discretisation.locate(number, here)
            if self.discretisation
            else [(number, slice(None), here)]
        )
        options, size = 0 * here.nodes, self._graph.controls.size
        amounts = np.zeros((len(options), size))
        for node, rows, there in asked:
            options[rows], outputs, _ = self._decide(node, there)
            amounts[rows] = self._graph.amounts(outputs)
        return Decisions(options, np.hstack([here.states, amounts]), 0.0 * options)

    def _decide(self, number: int, here: NodeStates) -> Decisions:
        return self._model.decide(number, here, independent=True)

    def _valuation(self, iteration: int) -> Valuation:
        """How an iteration makes its cuts."""
        return benders(self._training)

    def _learn(self, run: Run) -> Result:
        if run.unlimited and self._gap is None and self._improvement is None:
            run.max_seconds = _DEFAULT_SECONDS
        if run.max_steps and not (run.max_seconds or run.max_iterations):
            raise SdpgymError(f"{self.name} takes no env steps. Limit it by seconds or iterations.")
        if self._result is None:
            self._prepare()
        sign = self._graph.sign
        with Workers(self._threads) as workers:
            trainer = Trainer(self._training, workers, self._aversion)
            earlier = self._result.value if self._result else None
            self._best = max(trainer.bound(), -np.inf if earlier is None else sign * earlier)
            try:
                reason = self._iterate(run, trainer, workers)
            except KeyboardInterrupt:
                reason = "interrupt"
            except StageError:  # perhaps only along an edge of probability 0
                if self._unfilled is None:
                    raise
                self._training, self._unfilled = self._model.sharing_cuts(self._unfilled), None
                self._result = self._result or self._interim(run)
                return self._learn(run)
        self._run, self._result = None, self._summary(run, reason, self._kind(trainer))
        if self._bracketing is None or reason == "interrupt":
            return self._result
        found = self.bracket(**self._bracketing)  # a failure here keeps the policy
        return replace(self._result.noting(str(found)), error=found.high - found.low)

    def _summary(self, run: Run, reason: str, kind: Kind) -> Result:
        result = run.finish(reason, self._graph.sign * self._best, kind)
        if self.discretisation:
            note = "All these figures are for the discretised model, not the true one."
            result = replace(result.noting(note), kind="estimate")
        if self._adopted:
            note = "The value is a bound only if the cuts that were read are valid."
            result = replace(result.noting(note), kind="estimate")
        if self._aversion.neutral:
            return result
        return replace(result.noting("The value is risk-adjusted, not a mean."), risk_adjusted=True)

    @property
    def _adopted(self) -> bool:
        return any(pools[0].adopted for pools in self._model.pools)

    def _interim(self, run: Run) -> Result | None:
        return self._summary(run, "unfinished", "estimate")

    def _prepare(self) -> None:
        if self.discretisation:
            self._set_up()
        self._model.set_floors(self._floors())

    def _iterate(self, run: Run, trainer: Trainer, workers: Workers) -> str:
        earlier = run.iterations_before
        rules, sweeps = self._rules(workers), GrowingSweeps(earlier)
        exploration = SampledPaths(self._training, workers)
        paths = self._paths or FIRST_PATHS
        adaptive = not (self._paths or run.max_iterations)
        allowed = (
            _SHARE_OF_TIME_PLANNED * run.max_seconds if adaptive and run.max_seconds else np.inf
        )
        deadline = time.perf_counter() - run.seconds + allowed
        while True:
            number, began = earlier + run.iterations, time.perf_counter()
            trials = exploration.trials(paths, np.random.default_rng([self.seed, number]), deadline)
            gain = trainer.backward(trials, self._valuation(number), run.exhausted)
            self._best = max(self._best, trainer.bound())
            run.record(self._graph.sign * self._best)
            now = time.perf_counter()
            reasons = (rule(Standing(self._best, gain, paths)) for rule in rules)
            if reason := run.exhausted() or next(filter(None, reasons), None):
                return reason
            if adaptive:
                left = deadline - time.perf_counter()
                paths = sweeps.next(exploration.crowded and gain > 0, now - began, left)

    def _rules(self, workers: Workers) -> list[Rule]:
        rules: list[Rule] = [Stalling(self._stall, self._graph.cost_unit)]
        if self._gap is not None or self._improvement is not None:
            seeds = episode_seeds("tuning", self.seed, self._episodes)
            sample: Callable[[], Array] = partial(controlled_costs, self._model, seeds, workers)
            rules.insert(0, Statistical(sample, self._gap, self._improvement))
        return rules

    def _floors(self) -> list[Array]:
        return floors_under(self._graph, self._model.backend, self._bound)

    def _kind(self, trainer: Trainer) -> Kind:
        if not self._floored(trainer) or self._floors_are_proven():
            return "bound"
        _log.warning(
            "bound=%g binds or may do so, and it cannot be proven, so the value may be no "
            "bound. Loosen it, or leave it out to have one derived.",
            self._bound,
        )
        return "estimate"

    def _floored(self, trainer: Trainer) -> bool:
        """Whether a floor may have shaped the value."""
        return trainer.floored

    def _floors_are_proven(self) -> bool:
        return self._bound is None or is_proven(self._graph, self._model.backend, self._bound)

    def estimate(self, episodes: int = 200, seed: int = 0) -> Estimate:
        """The policy's value on test episodes, with the cuts as a control variate.

        Each step solves every outcome, so an episode costs about as much as a training path.
        With a discretisation, it is the value on that finite model.
        """
        self._check_neutral()
        bound, sign = self.result.value or 0.0, self.problem.sign
        with Workers(self._threads) as workers:
            cost, ci = interval(
                controlled_costs(self._model, scored_seeds(episodes, seed), workers)
            )
        gap = (cost + ci - sign * bound) / abs(bound) if bound else np.inf
        return Estimate(sign * cost, ci, bound, gap)

    def bracket(self, *, points: int = POINTS, lipschitz: float | None = None) -> Bracket:
        """Both sides of the optimum, with no sampling error: the cuts, and the upper model.

        Args:
            points: For each cost-to-go. The time grows with their square.
            lipschitz: The most that a unit of any state can be worth. It takes the place of the
                corners of the states' box, and is needed where they are unbounded, infeasible or
                too many. The result holds only if this figure does.
        """
        settings = check_keywords({"points": points, "lipschitz": lipschitz})
        cost = self.problem.sign * (self.result.value or 0.0)
        check_convex(self._graph)
        if self._adopted or (self.result.kind == "estimate" and not self._floors_are_proven()):
            raise SdpgymError(
                "The cuts are not proven to be a bound, since they were read from a file or rest "
                "on a given one. So there is no bracket."
            )
        with Workers(self._threads) as workers:
            upper = upper_model(self._model, self._aversion, workers, self.seed, **settings)
        return Bracket.of(self.problem.sign, cost, upper.value)

    def simulate(self, episodes: int = 100, seed: int = 0) -> Simulation:
        """Every variable along the episodes that `sdpgym.evaluate` plays with this seed.

        With a discretisation, the episodes and nodes are those of that finite model.
        """
        self.result  # noqa: B018  # raises if untrained
        return simulate(self._model, scored_seeds(episodes, seed))

    def water_values(self, node: Any, state: Any) -> Array:
        """What one more unit of each state is worth on leaving a node, for a state or a batch."""
        self.result  # noqa: B018  # raises if untrained
        exchange.check_plain(self._graph, graph_of(self.problem), "water value")
        return exchange.water_values(self._model, node, state)

    def write_cuts(self, path: PathLike) -> None:
        """Store the cuts as JSON that SDDP.jl's `read_cuts_from_file` takes."""
        self.result  # noqa: B018  # raises if untrained
        exchange.check_plain(self._graph, graph_of(self.problem), "file of cuts")
        exchange.write_cuts(self._model, path)

    def read_cuts(self, path: PathLike) -> Self:
        """Add the cuts that SDDP.jl's `write_cuts_to_file` stored. The agent can then act.

        Nothing proves that they are valid, so from here on the value is an estimate.
        """
        run = Run(self.problem.sense, self._result)
        if self._result is None:
            self._prepare()
        exchange.check_plain(self._graph, graph_of(self.problem), "file of cuts")
        exchange.read_cuts(self._model, path)
        self._best = Trainer(self._training, ALONE, self._aversion).bound()
        self._result = self._summary(run, "cuts read", "estimate")
        return self

    def judge(
        self, step: int, states: Columns, actions: Columns, costs: Array, after: Columns
    ) -> Judged:
        """The advantage of each decision under the cuts, for `sdpgym.regret`."""
        if self._graph is not self.problem or not_convex(self._graph):
            raise SdpgymError("Cuts judge only a plain graph, without options or beliefs. Use dp.")
        if step == 0:  # the result holds the best bound so far, which the cuts may since have left
            now = Trainer(self._model, ALONE, self._aversion).bound()
            costs = costs + now - self.problem.sign * (self.result.value or 0.0)
        return judging.judge(self._model, states, actions[0], costs, after)

    def plot(self) -> "Figure":
        """The bound against training time. Keep it with the figure's `savefig`."""
        from sdpgym.evaluation.plots import convergence  # loads matplotlib

        return convergence(f"{self.problem.name}, {self.name}", self.result)

    def _export(self) -> dict[str, Array]:
        return self._model.export() | (self.discretisation.export() if self.discretisation else {})

    def _restore(self, arrays: dict[str, Array]) -> None:
        if self.discretisation:
            self.discretisation.restore(arrays)
            self._set_up()
        self._model.restore(arrays)
