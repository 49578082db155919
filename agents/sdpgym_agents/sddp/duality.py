"""Where the slopes of cuts come from."""

from sdpgym.lp.program import Program
from sdpgym.model.columns import Array
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.expectation import CasesUnder, Valuation
from sdpgym_agents.sddp.workers import Workers


def benders(model: Approximation) -> Valuation:
    """The duals of a child's linear relaxation."""

    def value(number: int, cases_under: CasesUnder, workers: Workers) -> tuple[Array, Array]:
        node = model.graph.nodes[number]
        integer = node.template.program.integer.any()
        solver = model.solver(node, "relaxed", Program.relaxed) if integer else model.exact(node)
        found = model.solve(number, 0, solver, cases_under(0), workers, outputs=False)
        return found.values, found.slopes

    return value
