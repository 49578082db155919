"""The direction in which an unbounded program runs away."""

from dataclasses import replace

import numpy as np

from sdpgym.lp.program import Cases, Program, Status
from sdpgym.lp.scaling import scale
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import Array, Terms

_NEGLIGIBLE = 1e-9  # beside the direction's largest entry


def improving_ray(program: Program, parameters: Array) -> Array:
    """A direction in which any solution can move for ever, while the objective falls.

    Of all such directions it is the shortest in the 1-norm, so it moves no column needlessly.

    Args:
        program: The program. Its integrality and its cost-to-go are ignored.
        parameters: The values of its parameters.

    Returns:
        An entry for each column. All are 0 if there is no such direction.
    """
    scaled, units, _ = scale(replace(program.relaxed(), parameters=parameters))
    size = scaled.columns

    def of_moves(terms: Terms) -> Terms:
        """The part that holds columns, with each column as its rise minus its fall."""
        rise = terms.where(terms.symbols >= 0)
        return rise - replace(rise, symbols=rise.symbols + size)

    is_open = np.isinf(np.append(scaled.high.at(parameters), scaled.low.at(parameters)))
    roots, squares = scaled.squares
    paid = np.isin(squares, scaled.objective.symbols[scaled.objective.weights(parameters) != 0])
    is_open.reshape(2, size)[:, roots[paid]] = False  # a square outgrows any linear gain
    cone = replace(Program.empty(), parameters=parameters)
    cone, moves = cone.with_columns(np.zeros(2 * size), np.where(is_open, np.inf, 0))
    cone = cone.with_constraints(of_moves(scaled.constraints), scaled.equality)
    cone = cone.with_constraints(of_moves(scaled.objective) + Terms.constant([1.0]), False)
    solver = Solver(replace(cone.with_cost(moves), outputs=moves), "highs")
    found = solver.solve(Cases.zipped(np.zeros((1, 0)), parameters[None]))
    if found.status[0] != Status.SOLVED:
        return np.zeros(size)
    ray = found.outputs[0, :size] - found.outputs[0, size:]
    return np.where(abs(ray) > _NEGLIGIBLE * abs(ray).max(), ray * units, 0.0)
