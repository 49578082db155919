"""The `policy-graph` agent: the loop of `sddp`, with the parts for models that are not convex."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import Field

from sdpgym.agent.training import Kind, Result, Run
from sdpgym.checking import Count, NonNegative, Positive, PositiveCount, Real, Seed, checked
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.episodes import Episodes
from sdpgym.evaluation.statistics import interval
from sdpgym.lp.solver import Backend
from sdpgym.model.columns import Array
from sdpgym.model.graph.chance import NodeStates
from sdpgym.model.graph.process import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import Decisions, not_a_graph
from sdpgym_agents.sddp.agent import SDDP, Threads
from sdpgym_agents.sddp.duality import adaptive, benders, lagrangian
from sdpgym_agents.sddp.expectation import CasesUnder, Valuation
from sdpgym_agents.sddp.floors import reachable_bounds
from sdpgym_agents.sddp.reformulation import Binary, relaxed_after
from sdpgym_agents.sddp.simulation import controlled_costs
from sdpgym_agents.sddp.training import Trainer
from sdpgym_agents.sddp.workers import Workers

CutKind: TypeAlias = Literal["benders", "strengthened", "lagrangian"]
_ROUNDS = {"strengthened": 1, "lagrangian": 40}
_CLOSED = 1e-6
_FIRST_EPISODES, _EPISODES_AT_A_TIME = 4, 25


class PolicyGraphSDDP(SDDP):
    """SDDP for any policy graph: with options, candidate models, or integers (SDDiP).

    The policy solves each node as it is. Cuts come from a convex relaxation, so the value is a
    valid bound that may never meet the policy's. `result.gap` and `result.note` say how far
    apart they are, from an estimate that follows training and takes about a fifth as long.

    Args:
        relaxation: For a node with options: "lagrangian", or "adaptive", which is one linear
            program and needs no bounds on the states.
        integer_cuts: For a node with integers: a kind of cut, or a list that iterations take
            in turn. From weak and quick to strong and slow, the kinds are "benders",
            "strengthened" and "lagrangian".
        binarise: Write the states in binary digits, at which Lagrangian cuts are tight.
        precision: The grid of a binarised state that is not an integer. That changes the
            problem, so the value becomes an estimate.
        relax_after: Train without integrality after this stage, counted from 0.

    The other options are those of `SDDP`.
    """

    name = "policy-graph"
    strength = 40

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: Threads = 1,
        risk: Any = "mean",
        discretisation: Any = None,
        relaxation: Literal["lagrangian", "adaptive"] = "lagrangian",
        integer_cuts: CutKind | Annotated[Sequence[CutKind], Field(min_length=1)] = (
            "benders",
            "strengthened",
            "lagrangian",
        ),
        binarise: bool = False,
        precision: Positive = 1,
        relax_after: Count | None = None,
        selection: bool = True,
        paths: PositiveCount = 4,
        backend: Backend = "auto",
        bound: Real | None = None,
        stall: PositiveCount = 20,
        gap: NonNegative | None = None,
        improvement: NonNegative | None = None,
        episodes: Episodes = 200,
    ) -> None:
        self._relaxation, self._relax_after = relaxation, relax_after
        self._schedule = [integer_cuts] if isinstance(integer_cuts, str) else list(integer_cuts)
        self._precision = precision if binarise else None
        self._binary: Binary | None = None
        super().__init__(
            problem,
            seed=seed,
            threads=threads,
            risk=risk,
            discretisation=discretisation,
            selection=selection,
            paths=paths,
            backend=backend,
            bound=bound,
            stall=stall * len(self._schedule),
            gap=gap,
            improvement=improvement,
            episodes=episodes,
        )

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_a_graph(problem)

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return bool(SDDP.objection(problem)) or not SDDP.recommended(problem)

    def _forms(self, graph: PolicyGraph) -> tuple[PolicyGraph, PolicyGraph]:
        if self._precision:
            self._binary = Binary(graph, self._precision)
            graph = self._binary.graph
        return graph, graph if self._relax_after is None else relaxed_after(
            graph, self._relax_after
        )

    def _decide(self, number: int, here: NodeStates) -> Decisions:
        if self._binary:
            here = here._replace(states=self._binary.digits(here.states))
        return super()._decide(number, here)

    @cached_property
    def _boxes(self) -> Array:
        return reachable_bounds(self._training.graph, self._training.backend)

    def _cut_kind(self, number: int, iteration: int) -> str:
        template = self._training.graph.nodes[number].template
        if len(template.options) > 1 and self._relaxation == "lagrangian":
            return "lagrangian"
        if template.program.integer.any():
            return self._schedule[iteration % len(self._schedule)]
        return "benders"

    def _valuation(self, iteration: int) -> Valuation:
        model, boxes = self._training, self._boxes

        def value(number: int, cases_under: CasesUnder, workers: Workers) -> tuple[Array, Array]:
            choosing = len(model.graph.nodes[number].template.options) > 1
            use = (
                adaptive(model, boxes)
                if choosing and self._relaxation == "adaptive"
                else benders(model)
            )
            if rounds := _ROUNDS.get(self._cut_kind(number, iteration)):
                use = lagrangian(model, boxes, use, rounds)
            return use(number, cases_under, workers)

        return value

    def _prepare(self) -> None:
        super()._prepare()
        graph = self._training.graph
        for number, state in np.argwhere(np.isinf(self._boxes).any(axis=1)):
            if any(self._cut_kind(number, turn) in _ROUNDS for turn in range(len(self._schedule))):
                raise SdpgymError(
                    f"The state {graph.states.names[state]!r} is unbounded on entering node "
                    f"{graph.nodes[number].label!r}, and Lagrangian cuts need a bounded one. Give "
                    "it low and high, or use relaxation=adaptive and integer_cuts=benders."
                )

    def _learn(self, run: Run) -> Result:
        result = super()._learn(run)
        if result.risk_adjusted:
            return result.noting("The relaxation may leave a gap to it.")
        if result.stopped_by == "interrupt":
            return result
        try:
            return self._with_gap(result, max(run.seconds / 5, 0.5))
        except KeyboardInterrupt:
            return replace(result, stopped_by="interrupt")

    def _kind(self, trainer: Trainer) -> Kind:
        return super()._kind(trainer) if self._binary is None or self._binary.exact else "estimate"

    def _with_gap(self, result: Result, seconds: float) -> Result:
        """The result, with how far the policy is from its bound."""
        sign, deadline = self._graph.sign, time.perf_counter() + seconds
        seeds, costs = episode_seeds("tuning", self.seed, self._episodes), np.zeros(0)
        with Workers(self._threads) as workers:
            while len(costs) < len(seeds) and time.perf_counter() < deadline:
                some = seeds[len(costs) :][
                    : min(max(len(costs), _FIRST_EPISODES), _EPISODES_AT_A_TIME)
                ]
                costs = np.append(costs, controlled_costs(self._model, some, workers))
        (cost, ci), bound = interval(costs), sign * (result.value or 0.0)
        gap = (cost - bound) / (abs(bound) or self._graph.cost_unit)
        note = (
            f"Not converged: the policy is worth {sign * cost:,.6g} ± {ci:.2g}, {gap:.2%} from the "
            "bound. The relaxation may leave a gap that no training closes."
        )
        if gap <= _CLOSED:
            note = f"No gap showed in {len(costs)} episodes, though a rare outcome could hide one."
        return replace(result.noting(note), gap=gap)
