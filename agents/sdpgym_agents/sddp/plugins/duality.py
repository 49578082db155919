"""The duality handlers: how a child's programs give a cut, also where they are not convex."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from sdpgym.model.columns import Array
from sdpgym_agents.sddp.plugins.hull import hull, hull_cuts
from sdpgym_agents.sddp.plugins.level import LevelSearch
from sdpgym_agents.sddp.subproblems import Duals, SubproblemBatch

CutKind: TypeAlias = Literal["benders", "strengthened", "lagrangian"]
_MOST_ROUNDS = 40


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


def lagrangian(batch: SubproblemBatch, slopes: Array) -> Duals:
    """The Lagrangian dual of the incoming state, by the level method from the given slopes."""
    if not slopes.size:
        return strengthened(batch, slopes)
    (low, high), unit = batch.state_bounds, batch.context.value_function.graph.cost_unit
    widths = np.where(high > low, high - low, 1.0)
    primal, rows = batch.solve().values, np.arange(len(slopes))
    searches = [LevelSearch(primal[row], slopes[row], widths, unit) for row in rows]
    for _ in range(_MOST_ROUNDS):
        proposals = np.array([searches[row].proposal for row in rows])
        values, offsets = batch.solve_lagrangian(proposals, rows)
        rows = rows[[searches[row].tell(values[k], offsets[k]) for k, row in enumerate(rows)]]
        if not len(rows):
            break
    return Duals(np.array([s.value for s in searches]), np.array([s.multipliers for s in searches]))


class ConvexRelaxation(NamedTuple):
    """Gives each node the handler that it needs, as `PolicyGraphSDDP` describes the options."""

    relaxation: Literal["lagrangian", "adaptive"]
    integer_cuts: Sequence[CutKind]

    def __call__(self, batch: SubproblemBatch) -> Duals:
        template = batch.context.value_function.graph.nodes[batch.node].template
        has_options, kind = len(template.options) > 1, "benders"
        if has_options and self.relaxation == "lagrangian":
            kind = "lagrangian"
        elif template.program.integer.any():
            kind = self.integer_cuts[batch.iteration % len(self.integer_cuts)]
        duals = (convex_hull if has_options and self.relaxation == "adaptive" else benders)(batch)
        if kind == "benders":
            return duals
        return (lagrangian if kind == "lagrangian" else strengthened)(batch, duals.slopes)
