"""About how many microseconds a warm solve takes on each back end.

The estimates come from a program's sizes and never from a clock, since they decide which back end
is used and how work is shared out, and so the results. They are fitted to cascades of reservoirs
and, for a random matrix, to portfolios. benchmarks/sddp_scaling.py sets them beside measurements.
"""

import math

from sdpgym.lp.program import Program

MOST_KERNEL_ROWS = 800
"""The kernel is quicker far beyond this, but its inverse takes 8 bytes for each pair of rows."""


def kernel_effort(program: Program) -> float:
    """The estimate for the kernel, which builds a new inverse whenever the matrix changes."""
    rows = _rows(program)
    return 0.3 + 0.05 * math.pow(rows, 1.42) + 0.06 * rows**2 * _has_random_matrix(program)


def highs_effort(program: Program) -> float:
    """The estimate for HiGHS. That of an integer or a quadratic program is only a guess."""
    rows = _rows(program)
    if program.integer.any() or program.is_quadratic or _has_random_matrix(program):
        return 2000.0 + 30 * rows
    return 500.0 + 3.5 * rows


def suits_kernel(program: Program) -> bool:
    """Whether the kernel is the better back end for a linear program."""
    return _rows(program) <= MOST_KERNEL_ROWS and kernel_effort(program) <= highs_effort(program)


def _rows(program: Program) -> int:
    """The constraints, and one for each linked column, as so many cuts can bind."""
    return program.constraints.size + (0 if program.linked is None else len(program.linked))


def _has_random_matrix(program: Program) -> bool:
    terms = program.constraints
    return bool(((terms.symbols >= 0) & (terms.parameters >= 0)).any())
