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

    Args:
        primal: f(x), which g cannot exceed.
        widths: The range of each state.
        unit: The size of the values.
    """

    def __init__(self, primal: float, widths: Array, unit: float) -> None:
        self.proposal = self.multipliers = np.zeros(len(widths))
        self.value = -np.inf
        """The best lower bound on g so far, which holds at `multipliers`."""
        self._widths, self._primal, self._unit = widths, primal, unit
        self._planes = np.zeros((1, len(widths) + 1))  # of (primal - g) / unit; this one from z = x
        self._level = -np.inf

    def begin(self, multipliers: Array, values: Array, offsets: Array, costs: Array) -> bool:
        """Take what is known beforehand. True if there is a proposal to evaluate.

        Args:
            multipliers: Rows of multipliers to start from.
            values: A lower bound on g at each, which may be minus infinity.
            offsets: Rows of z - x, for points that were found earlier.
            costs: An upper bound on f at each.
        """
        self._add_planes(offsets, costs)
        self.value, self.multipliers = values.max(), multipliers[values.argmax()]
        hopes = (costs - multipliers @ offsets.T).min(axis=1, initial=self._primal)
        self.proposal = multipliers[hopes.argmax()]
        return bool(hopes.max() - self.value > _TOLERANCE * self._unit) or self._step()

    def tell(self, value: float, offset: Array) -> bool:
        """Take g at the proposal and its z - x. True if there is a new proposal to evaluate."""
        if value > self.value:
            self.value, self.multipliers = value, self.proposal
        self._add_planes(offset[None], np.array([value + self.proposal @ offset]))
        evaluated = self.proposal
        return self._step() and not np.array_equal(evaluated, self.proposal)

    def _add_planes(self, offsets: Array, costs: Array) -> None:
        planes = np.column_stack([offsets / self._widths, (self._primal - costs) / self._unit])
        self._planes = np.concatenate([self._planes, planes])

    def _step(self) -> bool:
        """Choose the next proposal, unless the planes prove that none can gain anything."""
        best = (self._primal - self.value) / self._unit
        if best <= _TOLERANCE:
            return False
        lowest, _ = self._master(0.0, 0.0)
        if not best - lowest > _TOLERANCE:
            return False
        # A step that reached its level found the planes exact there, so try for their optimum.
        reached = best <= self._level + _TOLERANCE
        self._level = lowest if reached else lowest + _STEP * (best - lowest)
        self.proposal = self._master(self._level, _NEARNESS)[1] * self._unit / self._widths
        return True

    def _master(self, floor: float, nearness: float) -> tuple[float, Array]:
        planes = np.ascontiguousarray(self._planes.T)[None]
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
