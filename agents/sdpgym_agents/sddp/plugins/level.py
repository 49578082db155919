"""The level method (Lemaréchal, Nemirovskii and Nesterov, 1995) for one Lagrangian dual."""

import functools
from dataclasses import replace

import numpy as np

from sdpgym.lp.program import Cases, Cuts, Program
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import ONE, Terms
from sdpgym.model.columns import Array

_STEP = 0.2929
_TOLERANCE = 1e-8
_REACH = 1e4
"""The largest multiplier tried, in units in which states span 1 and values are about 1."""
_NEARNESS = 1e-5
"""The price of distance in a projection: low enough that reaching the level comes first."""
_NO_STATE = np.zeros((1, 0))


class LevelSearch:
    """Maximises g(p) = min over z of f(z) - p'(z - x), from evaluations that the caller makes.

    Each evaluation gives a point (z, f(z)), and so a plane above g. The next multipliers are
    those nearest the best so far, in the 1-norm, at which the planes reach a level between the
    best value and their own maximum.
    """

    def __init__(self, primal: float, start: Array, widths: Array, cost_unit: float) -> None:
        self.proposal = self.multipliers = start
        self.value = -np.inf
        """The best g so far, which `multipliers` attain."""
        self._widths, self._primal = widths, primal
        self._unit = abs(primal) + cost_unit + abs(start) @ widths
        self._planes = [np.zeros(len(start) + 1)]  # of (primal - g) / unit; this one from z = x
        self._level = -np.inf

    def tell(self, value: float, offset: Array) -> bool:
        """Take g at the proposal and its z - x. True if there is a new proposal to evaluate."""
        if value > self.value:
            self.value, self.multipliers = value, self.proposal
        intercept = self._primal - value - self.proposal @ offset
        self._planes.append(np.append(offset / self._widths, intercept / self._unit))
        best = (self._primal - self.value) / self._unit
        if best <= _TOLERANCE:
            return False
        lowest, _ = self._master(0.0, 0.0)
        if not best - lowest > _TOLERANCE:
            return False
        # A step that reached its level found the planes exact there, so try for their optimum.
        reached = best <= self._level + _TOLERANCE
        self._level = lowest if reached else lowest + _STEP * (best - lowest)
        _, point = self._master(self._level, _NEARNESS)
        earlier, self.proposal = self.proposal, point * self._unit / self._widths
        return not np.array_equal(earlier, self.proposal)

    def _master(self, floor: float, nearness: float) -> tuple[float, Array]:
        planes = np.ascontiguousarray(np.transpose(self._planes))[None]
        centre = np.append(self.multipliers * self._widths / self._unit, nearness)
        cuts = Cuts(planes, np.array([len(self._planes)]), float(floor))
        found = _solver(len(self._widths)).solve(Cases.zipped(_NO_STATE, centre[None]), cuts)
        # Any multipliers give a valid cut, so a master that fails only ends the search.
        return (np.inf if found.status[0] else found.values[0]), found.outputs[0]


@functools.cache
def _solver(size: int) -> Solver:
    """Minimises the planes, plus the last parameter times the distance from the others."""
    program, centre = Program.empty().with_parameters(np.ones(size + 1))
    program, point = program.with_columns(np.full(size, -_REACH), _REACH)
    program, distance = program.with_columns(np.zeros(2 * size), np.inf)
    sides = distance.take(np.arange(size)) - distance.take(size + np.arange(size))
    program = program.with_constraints(point - sides - Terms.diagonal(ONE, centre[:-1]), True)
    program = program.with_cost(Terms.diagonal(distance.symbols, centre[-1]))
    return Solver(replace(program, outputs=point, linked=point.symbols), cost_unit=1.0)
