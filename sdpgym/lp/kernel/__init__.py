"""A compiled dual simplex for small programs, which solves many cases in one call."""

from typing import Any

import numpy as np

from sdpgym.lp.compiling import is_interpreted
from sdpgym.lp.kernel.driver import solve_cases
from sdpgym.lp.kernel.packing import pack
from sdpgym.lp.program import Cases, Cuts, Solutions
from sdpgym.lp.scaling import Scaled

_NO_ANCHOR = np.zeros(0), np.zeros(0, np.int64)


class Kernel:
    """One program, packed for the compiled code."""

    def __init__(self, scaled: Scaled) -> None:
        program = scaled.program
        # Plain tuples, because numba takes far longer to recognise a named one.
        self._packed = tuple(pack(scaled))
        self._anchor = _NO_ANCHOR
        if program.linked is None:  # without cuts, the typical case has one optimum for good
            nothing = Cases.zipped(program.state[None][:0], program.parameters[None][:0])
            found = Solutions.blank(0, len(program.state), 0)
            _, reals, whole = self._call(nothing, Cuts.none(0), True, found)
            self._anchor = _NO_ANCHOR if reals is None else (reals, whole)

    @property
    def interpreted(self) -> bool:
        """Whether it runs as plain Python for now, so that each solve is dear."""
        return is_interpreted(solve_cases)

    def solve(self, cases: Cases, cuts: Cuts, independent: bool, found: Solutions) -> int:
        """Write the results into `found`, and return how many are doubtful."""
        return self._call(cases, cuts, independent, found)[0]

    def _call(
        self, cases: Cases, cuts: Cuts, independent: bool, found: Solutions
    ) -> tuple[int, Any, Any]:
        return solve_cases(self._packed, cases[:], cuts[:], independent, self._anchor, found[:])
