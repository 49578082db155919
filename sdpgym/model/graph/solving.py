"""Solving a node's stage program, for the env and for planners."""

from dataclasses import replace
from typing import Any

import numpy as np

from sdpgym.lp.program import Cases, Cuts, Program, Solutions, Status
from sdpgym.lp.scaling import scale
from sdpgym.lp.solver import Solver
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.failure import stage_error
from sdpgym.model.graph.nodes import Node, Template

_TIE_BREAK = 1e-6  # of a typical cost


def solve_stage(
    graph: CompiledGraph,
    node: Node,
    solver: Solver,
    cases: Cases,
    cuts: Cuts | None = None,
    optional: bool = False,
    **how: Any,
) -> Solutions:
    """Solve cases of a node's program, and raise an error unless each has a solution.

    Args:
        graph: The model, whose names an error uses.
        node: The node that is solved.
        solver: The solver of the node's program, or of one that adds columns and rows to it.
        cases: The incoming states and the parameters.
        cuts: The cost-to-go, if the program has one.
        optional: Whether a case may be infeasible, as one option among several may. Its value
            is then infinite.
        **how: Passed to `Solver.solve`, such as `independent` and `deadline`.

    Raises:
        StageError: For the first case that is infeasible or unbounded, or else for the first that
            the solver gave up on. Its `status` says which.
    """
    found = solver.solve(cases, cuts, **how)
    if np.count_nonzero(found.status):
        excused = (found.status == Status.INFEASIBLE) & optional
        found.values[excused] = np.inf
        failed = np.flatnonzero((found.status != Status.SOLVED) & ~excused)
        if len(failed):
            # A caller may pass over a solver's failure, and must not miss a fault of the model.
            faulty = np.isin(found.status[failed], [Status.INFEASIBLE, Status.UNBOUNDED])
            index = int(failed[faulty.argmax()])
            raise stage_error(graph, [node], solver, cases, index, found.status[index], cuts)
    return found


def with_tie_breaking(template: Template, cost_unit: float, program: Program) -> Program:
    """A program with a price, too small to matter, on what `Stage.avoid` names.

    Args:
        template: The stage program that says what to avoid.
        cost_unit: The size of a typical cost.
        program: The template's program, or one that adds columns and rows to it.
    """
    avoided = template.avoided.where(template.avoided.symbols >= 0)
    if not len(avoided.rows):
        return program
    sizes = abs(avoided.coefficients) * scale(program).column_units[avoided.symbols]
    return replace(
        program, objective=program.objective + avoided.times(_TIE_BREAK * cost_unit / sizes.max())
    )
