"""The duality handlers: how a child's programs give a cut, also where they are not convex."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from sdpgym.model.columns import Array
from sdpgym_agents.sddp.plugins.hull import hull, hull_cuts
from sdpgym_agents.sddp.plugins.lagrangian import LagrangianDual
from sdpgym_agents.sddp.subproblems import Duals, SubproblemBatch

CutKind: TypeAlias = Literal["benders", "strengthened", "lagrangian"]


def benders(batch: SubproblemBatch) -> Duals:
    """The duals of the linear relaxation. With options they only start a Lagrangian search."""
    return batch.solve(relaxed=True)


def convex_hull(batch: SubproblemBatch) -> Duals:
    """The duals of the convex hull of a node's options."""
    value_function, workers = batch.context[:2]
    graph = value_function.graph
    node, box = graph.nodes[batch.node], value_function.incoming_bounds[batch.node]
    first = len(graph.randoms.names)
    relax = partial(hull, range(first, first + len(node.template.options)), box)
    solver = value_function.variant(batch.node, f"hull {box.tolist()}", relax)
    cuts = hull_cuts(value_function.pools[batch.node])
    found = value_function.solve_cases(batch.node, solver, batch.cases(0), workers, cuts=cuts)
    return Duals(found.values, found.slopes)


def strengthened(batch: SubproblemBatch, slopes: Array) -> Duals:
    """The highest valid cuts with the given slopes (Zou, Ahmed and Sun, 2019)."""
    return Duals(batch.solve_lagrangian(slopes)[0], slopes)


class ConvexRelaxation:
    """Gives each node the handler that it needs, as `PolicyGraphSDDP` describes the options."""

    def __init__(
        self, relaxation: Literal["lagrangian", "adaptive"], integer_cuts: Sequence[CutKind]
    ) -> None:
        self.relaxation, self.integer_cuts = relaxation, integer_cuts
        self._lagrangian = LagrangianDual()

    def __call__(self, batch: SubproblemBatch) -> Duals:
        template = batch.context.value_function.graph.nodes[batch.node].template
        has_options, kind = len(template.options) > 1, "benders"
        if has_options and self.relaxation == "lagrangian":
            start = benders(batch)  # whose planes lie below one option, and perhaps not the others
            return self._lagrangian(batch, start._replace(values=start.values - np.inf))
        if template.program.integer.any():
            kind = self.integer_cuts[batch.iteration % len(self.integer_cuts)]
        duals = (convex_hull if has_options else benders)(batch)
        if kind == "lagrangian":
            return self._lagrangian(batch, duals)
        return strengthened(batch, duals.slopes) if kind == "strengthened" else duals
