"""Confirming that an instance is infeasible or unbounded, and finding what makes it infeasible.

In numerical trouble HiGHS makes either claim falsely. Each is therefore put to a second program,
which has none of the steep cuts or large costs that cause such trouble.
"""

import time
from dataclasses import replace

import numpy as np

from sdpgym.lp.highs.certificate import Certified
from sdpgym.lp.highs.instance import Instance
from sdpgym.lp.highs.session import HighsSession, Method
from sdpgym.lp.program import Conflict, Status
from sdpgym.lp.terms import Array

_LENIENT = Method(1e-7, options={"presolve": "off"})
_SECONDS_FOR_A_CONFLICT = 5.0
_SECONDS_FOR_A_SUBSET = 1.0


def least_violation(instance: Instance, deadline: float | None) -> float | None:
    """A proven lower bound on the rows' total violation, which is 0 for a feasible instance.

    It is infinite if bounds cross or if no integer point is feasible, and None if unknown.
    """
    if (instance.low > instance.high).any():
        return np.inf
    if instance.integer.any():
        verdict = HighsSession(instance.without_costs(), _LENIENT, deadline).run()
        return {Status.SOLVED: 0.0, Status.INFEASIBLE: np.inf}.get(verdict)
    if (found := _solve(instance.elastic(), deadline)) is None:
        return None
    rounding = 1e-9 + 1e-13 * abs(found.columns).max()
    return float(found.bounds[0]) if found.bounds[0] > rounding else 0.0


def has_descent_ray(instance: Instance, deadline: float | None) -> bool:
    """Whether the cost falls for ever along some direction that keeps every row and bound."""
    found = _solve(instance.recession_cone(), deadline)
    if found is None:
        return False
    terms = instance.cost * found.columns
    return bool(terms.sum() < -1e-9 * abs(terms).sum() - 1e-12)


def _solve(instance: Instance, deadline: float | None) -> Certified | None:
    """The solution of a linear program that is known to have one."""
    for method in Method(), _LENIENT:
        session = HighsSession(instance, method, deadline)
        if session.run() == Status.SOLVED:
            found = session.certify([session.answer()])
            if np.isfinite(found.gaps[0]):
                return found
    return None


def find_conflict(instance: Instance) -> Conflict | None:
    """An irreducible infeasible subset, by a deletion filter (Chinneck and Dravnieks, 1991).

    A block of requirements is dropped for good if the rest is still infeasible, and is otherwise
    halved. What cannot be decided in time is kept, so the subset is infeasible in any case.

    Returns:
        None unless the instance is found to be infeasible.
    """
    deadline = time.perf_counter() + _SECONDS_FOR_A_CONFLICT
    instance = instance.without_costs()
    # Integrality goes first, since the programs without it are much quicker to decide.
    parts = (
        instance.integer,
        np.ones(len(instance.row_low), bool),
        np.isfinite(instance.low),
        np.isfinite(instance.high),
    )
    kept, ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])[:-1]

    def is_infeasible(subset: Array, until: float) -> bool:
        integer, rows, low, high = np.split(subset, ends)
        relaxed = replace(
            instance,
            integer=integer,
            row_low=np.where(rows, instance.row_low, -np.inf),
            row_high=np.where(rows, instance.row_high, np.inf),
            low=np.where(low, instance.low, -np.inf),
            high=np.where(high, instance.high, np.inf),
        )
        return HighsSession(relaxed, Method(), until).run() == Status.INFEASIBLE

    if not is_infeasible(kept, deadline):
        return None
    requirements = np.flatnonzero(kept)
    blocks = np.split(requirements, np.searchsorted(requirements, ends))[::-1]
    while blocks and (now := time.perf_counter()) < deadline:
        if not len(block := blocks.pop()):
            continue
        kept[block] = False
        if not is_infeasible(kept, min(deadline, now + _SECONDS_FOR_A_SUBSET)):
            kept[block] = True
            if len(block) > 1:
                blocks += np.array_split(block, 2)[::-1]
    integers, rows, lows, highs = map(np.flatnonzero, np.split(kept, ends))
    return Conflict(rows, lows, highs, integers)
