"""What a workspace keeps of HiGHS between calls."""

from dataclasses import dataclass, field
from typing import Any

import highspy
import numpy as np

from sdpgym.lp.highs.session import HighsSession
from sdpgym.lp.program import Cuts
from sdpgym.lp.terms import Array

_IDLE_CUTS = 20  # the latest so many that do not bind are kept too, as they often bind again


@dataclass
class WarmStart:
    """The last basis of a linear program, and the cuts that were its last rows.

    The model itself is passed anew in each call. That costs less than one solve, and a living
    model for each stage and share would take megabytes.
    """

    planes: list[Array] = field(default_factory=list)
    basis: Any = None

    def remember(self, session: HighsSession) -> None:
        """Take over where a session has ended."""
        basis = session.highs.getBasis()
        self.planes, self.basis = session.planes, basis if basis.valid else None

    def fit_to(self, cuts: Cuts) -> None:
        """Forget the cuts that have left the pool, and those that have long been idle."""
        statuses = self.basis.row_status
        own = len(statuses) - len(self.planes)
        idle = np.array([s == highspy.HighsBasisStatus.kBasic for s in statuses[own:]], bool)
        recent = ~idle | (idle[::-1].cumsum()[::-1] <= _IDLE_CUTS)
        kept = [k for k in np.flatnonzero(recent).tolist() if _is_in(cuts, self.planes[k])]
        self.planes = [self.planes[k] for k in kept]
        self.basis.row_status = statuses[:own] + [statuses[own + k] for k in kept]
        # Without a cut that bound, there are too many basic columns. HiGHS mends an alien basis.
        self.basis.alien = bool((~idle[kept]).sum() < (~idle).sum())


def _is_in(cuts: Cuts, plane: Array) -> bool:
    """Whether a pool holds a cut. Sums of several groups' cuts are not looked for."""
    if len(cuts.counts) != 1:
        return False
    planes = cuts.planes[0, :, : cuts.counts[0]]
    return bool((plane == planes[:, planes[-1] == plane[-1]].T).all(axis=1).any())
