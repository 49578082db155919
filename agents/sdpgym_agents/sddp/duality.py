"""Where the slopes of cuts come from."""

from dataclasses import replace
from functools import partial

import numpy as np

from sdpgym.lp.program import Cases, Program
from sdpgym.lp.terms import Terms
from sdpgym.model.columns import Array
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.expectation import CasesUnder, Valuation, exactly
from sdpgym_agents.sddp.hull import hull, hull_cuts
from sdpgym_agents.sddp.level import LevelSearch
from sdpgym_agents.sddp.workers import Workers


def benders(model: Approximation) -> Valuation:
    """The duals of a child's linear relaxation. With options they are no cut, only a start."""

    def value(number: int, cases_under: CasesUnder, workers: Workers) -> tuple[Array, Array]:
        node = model.graph.nodes[number]
        integer = node.template.program.integer.any()
        solver = model.solver(node, "relaxed", Program.relaxed) if integer else model.exact(node)
        found = model.best(number, solver, cases_under, workers=workers, outputs=False)[1]
        return found.values, found.slopes

    return value


def adaptive(model: Approximation, boxes: Array) -> Valuation:
    """The duals of the convex hull of a child's options."""

    def value(number: int, cases_under: CasesUnder, workers: Workers) -> tuple[Array, Array]:
        graph, node = model.graph, model.graph.nodes[number]
        first = len(graph.randoms.names)
        relax = partial(hull, range(first, first + len(node.template.options)), boxes[number])
        solver = model.solver(node, f"hull {boxes[number].tolist()}", relax)
        cuts = hull_cuts([pool.cuts() for pool in model.pools[number]])
        solve = partial(graph.solve, node, solver, cuts=cuts, outputs=False)
        found = workers.solve(solve, cases_under(0), solver.effort)
        return found.values, found.slopes

    return value


def lagrangian(model: Approximation, boxes: Array, start: Valuation, rounds: int) -> Valuation:
    """The Lagrangian dual of the constraint that copies the incoming state.

    The copy stays within the child's box. The search begins at the slopes of `start`, so a
    single round gives strengthened Benders cuts.
    """
    graph = model.graph
    whole = graph.integer_states & (graph.initial == graph.initial.round())

    def value(number: int, cases_under: CasesUnder, workers: Workers) -> tuple[Array, Array]:
        node, box = graph.nodes[number], boxes[number]
        solver = model.solver(node, f"copy {box.tolist()}", partial(_priced_copy, box, whole))
        every = [cases_under(option) for option in range(len(node.transitions.probabilities))]
        states = every[0].states[every[0].pairs[0]]

        def evaluate(rows: Array, prices: Array) -> tuple[Array, Array]:
            def priced(option: int) -> Cases:
                own = every[option].parameters[every[option].pairs[1, rows]]
                return Cases.zipped(states[rows], np.hstack([own, prices]))

            found = model.best(number, solver, priced, workers=workers)[1]
            return found.values + np.vecdot(prices, states[rows]), found.outputs - states[rows]

        slopes, rows = start(number, cases_under, workers)[1], np.arange(len(states))
        if rounds == 1 or not states.size:
            return evaluate(rows, slopes)[0], slopes
        widths = np.where(box[1] > box[0], box[1] - box[0], 1.0)
        primal = exactly(model)(number, cases_under, workers)[0]
        searches = [LevelSearch(primal[row], slopes[row], widths, graph.cost_unit) for row in rows]
        for _ in range(rounds):
            values, offsets = evaluate(rows, np.array([searches[row].proposal for row in rows]))
            rows = rows[[searches[row].tell(values[k], offsets[k]) for k, row in enumerate(rows)]]
            if not len(rows):
                break
        return np.array([s.value for s in searches]), np.array([s.multipliers for s in searches])

    return value


def _priced_copy(box: Array, whole: Array, program: Program) -> Program:
    """The program that buys its incoming state, at prices that are its last parameters."""
    program, copy = program.with_free_state(box[0], box[1], whole)
    program, prices = program.with_parameters(np.zeros(copy.size))
    return replace(program.with_cost(Terms.diagonal(copy.symbols, prices, -1)), outputs=copy)
