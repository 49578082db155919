"""What a solver may keep of one stage between calls."""

from typing import Any


class Workspace:
    """Keeps a stage's basis and its few active cuts alive, so that the next call starts warm.

    Make one with `Solver.workspace`, and use it with that solver, in one thread at a time. Each
    result is then a deterministic function of the calls made on it so far. The pool of cuts may
    change freely between calls: a cut that has left the pool decides no later result.
    """

    __slots__ = ("highs", "kernel")

    def __init__(self) -> None:
        self.kernel: Any = None
        """The kernel's memory, from its first use on."""
        self.highs: Any = None
        """Or a `WarmStart`."""
