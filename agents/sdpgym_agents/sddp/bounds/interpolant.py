"""A cost-to-go from above: the lower convex hull of its values at some points."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdpgym.lp.program import Cases, Program
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import FIXED, Terms, incoming
from sdpgym.model.columns import Array


class Interpolant(NamedTuple):
    """min sum w_j values_j + lipschitz * |x - sum w_j points_j|_1, over weights in the simplex.

    Without a `lipschitz`, x has to lie in the hull of the points.
    """

    points: Array
    values: Array
    lipschitz: float | None

    def added_to(self, program: Program, where: Terms) -> Program:
        """The program with this function of `where` as a further cost.

        Its further outputs are what leaving the hull costs, and then the weights.
        """
        count, size = self.points.shape
        program, weights = program.with_columns(np.zeros(count), np.inf)
        # From an origin outside the points, all coefficients of a row are of one size.
        spans = np.ptp(self.points, axis=0)
        origin = self.points.min(axis=0) - np.maximum(spans, 1e-3 * (1 + abs(self.points[0])))
        rows, columns = np.indices((size, count)).reshape(2, -1)
        offsets = (self.points - origin).T.ravel()
        mixed = Terms(size, rows, weights.symbols[columns], 0 * rows + FIXED, offsets)
        away, straying = where - mixed - Terms.constant(origin), Terms.constant([0.0])
        if self.lipschitz is not None:
            program, above = program.with_columns(np.zeros(size), np.inf)
            program, below = program.with_columns(np.zeros(size), np.inf)
            away, straying = away - above + below, (above + below).times(self.lipschitz).total()
        program = program.with_constraints(away, True)
        program = program.with_constraints(weights.total() - Terms.constant([1.0]), True)
        least = self.values.min()
        height = weights.times(self.values - least).total() + straying + Terms.constant([least])
        program = program.with_cost(height)
        return replace(program, outputs=Terms.stack([program.outputs, straying, weights]))


class Heights:
    """An interpolant's values at any states. Outside its domain they are infinite."""

    def __init__(self, interpolant: Interpolant, cost_unit: float) -> None:
        program = replace(Program.empty(), state=interpolant.points.mean(axis=0))
        where = Terms.diagonal(incoming(np.arange(len(program.state))))
        self._solver = Solver(interpolant.added_to(program, where), cost_unit=cost_unit)

    def __call__(self, states: Array) -> Array:
        found = self._solver.solve(Cases.zipped(states, np.zeros((len(states), 0))), outputs=False)
        return np.where(found.status, np.inf, found.values)
