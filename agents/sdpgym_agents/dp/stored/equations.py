"""Solving the sparse linear equations that give a policy's values."""

import warnings
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from sdpgym.model.columns import Array
from sdpgym_agents.dp.limits import Deadline

_ALWAYS_FACTORISED = 1500  # unknowns
_FACTORISED_AS_A_LAST_RESORT = 3000
_MOST_OPERATIONS, _MOST_ENTRIES = 1e9, 1e7  # of a larger factorisation


class PolicyEquations:
    """Solves one system after another, by elimination where that is cheap and else by LGMRES."""

    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._may_be_banded = True

    def solve(self, system: sparse.csr_array, costs: Array, guess: Array) -> Array | None:
        """The solution of `system @ values = costs`, or None if none can be trusted."""
        # SuperLU meets a singular system now with a warning, now with a RuntimeError.
        with (
            warnings.catch_warnings(action="ignore"),
            np.errstate(all="ignore"),
            suppress(RuntimeError),
        ):
            if len(costs) > _ALWAYS_FACTORISED:
                values = self._solve_large(system, costs, guess)
                if values is not None or len(costs) > _FACTORISED_AS_A_LAST_RESORT:
                    return values
                self._deadline.check()
            return _trusted(system, costs, linalg.spsolve(system.tocsc(), costs))
        return None

    def _solve_large(self, system: sparse.csr_array, costs: Array, guess: Array) -> Array | None:
        if self._may_be_banded and (order := _banded_order(system)) is not None:
            factors = linalg.splu(system[order][:, order].tocsc(), "NATURAL", 0.01)
            values = np.empty(len(costs))
            values[order] = factors.solve(costs[order])
            return _trusted(system, costs, values)

        def multiply(vector: Array) -> Array:
            self._deadline.check()
            return np.asarray(system @ vector)

        operator = linalg.LinearOperator(system.shape, multiply, dtype=float)
        values = linalg.lgmres(operator, costs, guess, rtol=1e-13, maxiter=50)[0]
        solution = _trusted(system, costs, values)
        self._may_be_banded = solution is None  # slow mixing is a sign of a long, thin chain
        return solution


def _trusted(system: sparse.csr_array, costs: Array, values: Array) -> Array | None:
    # Nearly singular equations are "solved" by huge values, which rounding then swamps.
    error = abs(system @ values - costs).max() + 1e-16 * abs(values).max()
    return np.atleast_1d(values) if error <= 1e-8 * abs(costs).max() else None


def _banded_order(system: sparse.csr_array) -> Array | None:
    """An order of the unknowns in which elimination is cheap, if reverse Cuthill-McKee finds one.

    States with very many neighbours, such as one to which all others can be reset, go last.
    """
    size = system.shape[0]
    pattern = (abs(system) + abs(system.T) + sparse.eye_array(size)).tocsr()
    is_hub = np.diff(pattern.indptr) > 10 * size**0.5
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    if not len(others):
        return None
    pattern = pattern[others][:, others]
    order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    place = np.argsort(order)
    first = np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    widths = (place - first + len(hubs)).astype(float)
    if widths @ widths > _MOST_OPERATIONS or widths.sum() > _MOST_ENTRIES:
        return None
    return np.concatenate([others[order], hubs])
