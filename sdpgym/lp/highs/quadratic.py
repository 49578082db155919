"""Two ways to have HiGHS solve an instance with squares: its QP solver, and tangents.

The active-set QP solver is exact and quick on small programs. It can fail on a degenerate one, and
its work grows with the cube of the squares. Kelley's cutting planes need only the simplex method.
Either answer is judged by the same certificate, on the true squares.
"""

from typing import Any

import highspy
import numpy as np

from sdpgym.lp.highs.instance import Instance
from sdpgym.lp.highs.session import Answer, HighsSession, Method
from sdpgym.lp.program import Status
from sdpgym.lp.terms import Array

_MOST_RECENTRINGS, _MOST_ROUNDS = 4, 200
_NEGLIGIBLE_PULL = 1e-11
_FIRST_TANGENTS, _WIDENING, _FARTHEST = np.array([-4, -1, -0.25, 0.25, 1, 4]), 32.0, 1e8
_CLOSE_ENOUGH = 1e-10  # of the objective, for what the tangents fall short of the squares by


def pass_hessian(highs: Any, roots: Array, weights: Array) -> Any:
    """Add `weights @ x[roots]**2` to the objective of a loaded model, and return the status."""
    count, kept = highs.getNumCol(), np.flatnonzero(weights)
    kept = kept[roots[kept].argsort()]
    starts = roots[kept].searchsorted(np.arange(count + 1))
    layout = starts.astype(np.int32), roots[kept].astype(np.int32)
    form = int(highspy.HessianFormat.kTriangular)
    return highs.passHessian(count, len(kept), form, *layout, 2 * weights[kept])


class _SessionWithSquares(HighsSession):
    """What both ways share. The arguments are those of `HighsSession`."""

    def __init__(self, instance: Instance, method: Method, *more: Any, **keywords: Any) -> None:
        super().__init__(instance, method, *more, **keywords)
        self._method = method
        self._roots, self._squares = instance.squares
        self._price(instance.cost)

    def move_to(self, stack: Instance, case: int, rows: Array) -> None:
        super().move_to(stack, case, rows)
        if stack.cost.ndim > 1:
            self._price(stack.cost[case])

    def _price(self, cost: Array) -> None:
        """Take note of the present case's costs."""
        self._cost = cost / self._cost_scale
        self._refused |= bool((cost[self._squares] < 0).any())  # it is not convex

    def answer(self) -> Answer:
        answer = super().answer()
        answer.columns[self._squares] = answer.columns[self._roots] ** 2
        return answer


class ActiveSetSession(_SessionWithSquares):
    """Gives the squares to HiGHS as a Hessian. The columns that stand for them rest at 0.

    HiGHS adds a small multiple of every column's square, to keep its factorisation definite. That
    pulls the solution towards 0 and spoils the duals. Solving again with the pull centred on the
    last solution is the proximal point method, whose limit solves the true program.
    """

    def _price(self, cost: Array) -> None:
        super()._price(cost)
        self._check(pass_hessian(self.highs, self._roots, self._cost[self._squares]))

    def run(self) -> Status:
        highs, pull = self.highs, self._method.regularisation
        if not self._cost[self._squares].any():
            return super().run()
        size = highs.getNumCol() + highs.getNumRow()
        self._set(qp_regularization_value=pull, qp_iteration_limit=200 + 10 * size)
        centre, columns = np.zeros(len(self._cost)), np.arange(len(self._cost), dtype=np.int32)
        for _ in range(_MOST_RECENTRINGS):
            if pull:
                self._check(highs.changeColsCost(len(columns), columns, self._cost - pull * centre))
            if (claim := super().run()) != Status.SOLVED or not pull:
                break
            before, centre = centre, np.array(highs.getSolution().col_value)
            if pull * abs(centre - before).max() <= _NEGLIGIBLE_PULL:
                break
        return claim


class TangentSession(_SessionWithSquares):
    """Keeps each square's column above tangents, and adds one wherever it is below the square.

    The tangents are rows in HiGHS only, and not in `instance`.
    """

    def __init__(self, instance: Instance, method: Method, *more: Any, **keywords: Any) -> None:
        super().__init__(instance, method, *more, **keywords)
        self._is_own_row = [True] * len(instance.row_low)
        self._reach = float(_FIRST_TANGENTS[-1])
        self._add_to_all(_FIRST_TANGENTS)

    def add_rows(self, columns: Array, entries: Array, least: Array) -> None:
        super().add_rows(columns, entries, least)
        self._is_own_row += [True] * len(least)

    def run(self) -> Status:
        for _ in range(_MOST_ROUNDS):
            claim = super().run()
            if claim == Status.UNBOUNDED and self._reach < _FARTHEST:  # perhaps only below them
                self._reach *= _WIDENING
                self._add_to_all(np.array([-self._reach, self._reach]))
            elif claim != Status.SOLVED or not self._refine():
                break
        return claim

    def answer(self) -> Answer:
        answer = super().answer()
        return answer._replace(duals=np.compress(self._is_own_row, answer.duals).tolist())

    def _refine(self) -> bool:
        """Add tangents where the last solution needs them, and say whether it needed any."""
        columns = np.array(self.highs.getSolution().col_value)
        points, weights = columns[self._roots], self._cost[self._squares]
        short = points**2 - columns[self._squares]
        allowed = _CLOSE_ENOUGH * (1 + abs(self._cost @ columns)) / len(points)
        # HiGHS would take a tangent that is violated by less than its tolerance as met.
        visible = short > 2 * self._method.tolerance * abs(points).clip(min=1)
        if len(which := np.flatnonzero(visible & (weights * short > allowed))):
            self._add_tangents(which, points[which])
        return len(which) > 0

    def _add_to_all(self, points: Array) -> None:
        count = len(self._roots)
        self._add_tangents(np.arange(count).repeat(len(points)), np.tile(points, count))

    def _add_tangents(self, which: Array, points: Array) -> None:
        """Add the rows `square - 2 * point * root >= -point**2`, scaled down if they are steep."""
        count, factors = len(which), 1 / abs(points).clip(min=1)
        columns = np.column_stack([self._roots[which], self._squares[which]]).ravel()
        entries = np.column_stack([-2 * points * factors, factors]).ravel()
        sides = -(points**2) * factors, np.full(count, np.inf)
        self._check(
            self.highs.addRows(count, *sides, 2 * count, 2 * np.arange(count), columns, entries)
        )
        self._is_own_row += [False] * count


def session_for(instance: Instance, method: Method) -> type[HighsSession]:
    """The kind of session that solves an instance by a method."""
    if not instance.squares.size:
        return HighsSession
    return TangentSession if method.regularisation is None else ActiveSetSession
