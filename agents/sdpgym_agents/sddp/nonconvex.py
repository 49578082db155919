"""The `policy-graph` agent: a preset of `sddp` for models that are not convex."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field

from sdpgym.checking import Count, Positive, PositiveCount, checked
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import graph_of, not_a_graph
from sdpgym_agents.sddp.agent import SDDP
from sdpgym_agents.sddp.cuts.saddles import no_saddle
from sdpgym_agents.sddp.plugins.duality import ConvexRelaxation, CutKind
from sdpgym_agents.sddp.plugins.protocols import Plugins
from sdpgym_agents.sddp.plugins.stopping import Stalling
from sdpgym_agents.sddp.transforms.binary import Binary
from sdpgym_agents.sddp.transforms.graphs import Forms, relaxed_after

_ALL_KINDS: Sequence[CutKind] = ("benders", "strengthened", "lagrangian")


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
            "strengthened" and "lagrangian". `stall` counts rounds of the list.
        binarise: Write the states in binary digits, at which Lagrangian cuts are tight.
        precision: The grid of a binarised state that is not an integer. That changes the
            problem, so the value becomes an estimate.
        relax_after: Train without integrality after this stage, counted from 0.
        paths: Trial points for each stage in an iteration.
        **others: The other options of `SDDP`.
    """

    name = "policy-graph"
    strength = 40

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        relaxation: Literal["lagrangian", "adaptive"] = "lagrangian",
        integer_cuts: CutKind | Annotated[Sequence[CutKind], Field(min_length=1)] = _ALL_KINDS,
        binarise: bool = False,
        precision: Positive = 1,
        relax_after: Count | None = None,
        paths: PositiveCount = 4,
        **others: Any,
    ) -> None:
        kinds = [integer_cuts] if isinstance(integer_cuts, str) else integer_cuts
        self._duality = ConvexRelaxation(relaxation, kinds)
        self._precision, self._relax_after = precision if binarise else None, relax_after
        super().__init__(problem, paths=paths, **others)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_a_graph(problem) or no_saddle(graph_of(problem))

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return bool(SDDP.objection(problem)) or not SDDP.recommended(problem)

    def preset(self, graph: PolicyGraph) -> Plugins:
        forms = Binary(graph, self._precision).forms if self._precision else Forms(graph, graph)
        if self._relax_after is not None:
            forms = forms._replace(training=relaxed_after(forms.acting, self._relax_after))
        stall = Stalling(self._stall * len(self._duality.integer_cuts))
        plugins = super().preset(graph)._replace(forms=forms, duality=self._duality)
        return plugins._replace(stopping=[stall], estimates_gap=True)
