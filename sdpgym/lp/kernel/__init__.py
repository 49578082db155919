"""A compiled dual simplex, which solves many cases of one linear program in one call."""

from sdpgym.lp import clock
from sdpgym.lp.compiling import is_interpreted
from sdpgym.lp.kernel.buffers import Buffers, new_memory
from sdpgym.lp.kernel.driver import solve_cases
from sdpgym.lp.kernel.layout import AFRESH, NEW_POOL, SAME_POOL
from sdpgym.lp.kernel.packing import pack
from sdpgym.lp.program import Cases, Cuts, Solutions, Status, is_past
from sdpgym.lp.scaling import Scaled

_MICROSECONDS_A_SLICE = 20_000


class Kernel:
    """One program, packed for the compiled code.

    Args:
        scaled: The program, which has no integers.
        effort: About how many microseconds a case takes.
    """

    def __init__(self, scaled: Scaled, effort: float) -> None:
        self.packed, self.memory_sizes = pack(scaled)
        """What `solve_cases` takes, and the arguments of `new_memory` for it."""
        self._effort = effort
        self._spare: list[Buffers] = []  # memories for calls that bring none; one for each thread

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_spare": []}

    @property
    def interpreted(self) -> bool:
        """Whether it runs as plain Python for now, so that each solve is dear."""
        return is_interpreted(solve_cases)

    def new_memory(self) -> Buffers:
        """An empty memory for this program."""
        return new_memory(*self.memory_sizes)

    def solve(
        self,
        cases: Cases,
        cuts: Cuts,
        independent: bool,
        found: Solutions,
        deadline: float | None = None,
        memory: Buffers | None = None,
    ) -> int:
        """Write the results into `found`, and return how many cases are not solved.

        Args:
            cases: What to solve.
            cuts: The cost-to-go.
            independent: Whether no result is to depend on the other cases.
            found: A blank row for each case.
            deadline: The value of `time.perf_counter()` after which no more are begun.
            memory: That of a workspace, whose basis the first case starts from.
        """
        own = memory or self._borrow()
        start = NEW_POOL if memory or independent else AFRESH
        if deadline is None:
            failed = solve_cases(self.packed, own, cases[:], cuts[:], independent, start, found[:])
        else:
            failed = self._solve_until(deadline, own, cases, cuts, independent, start, found)
        if memory is None:
            self._spare.append(own)
        return failed

    def _borrow(self) -> Buffers:
        try:
            return self._spare.pop()
        except IndexError:
            return self.new_memory()

    def _solve_until(
        self,
        deadline: float,
        memory: Buffers,
        cases: Cases,
        cuts: Cuts,
        independent: bool,
        start: int,
        found: Solutions,
    ) -> int:
        """Solve in slices, since compiled code has no clock. No result depends on their sizes."""
        done, failed, count = 0, 0, len(found.status)
        lost = clock.lost()  # the time for compiling does not count
        effort = self._effort + cuts.planes.size / 1000
        size = max(int(_MICROSECONDS_A_SLICE / effort), 1)
        while done < count and not is_past(deadline + clock.lost() - lost):
            some, part = cases, found[:]
            if size < count:
                rows = slice(done, done + size)
                some, part = cases.some(rows), found.some(rows)[:]
            failed += solve_cases(self.packed, memory, some[:], cuts[:], independent, start, part)
            done, start = done + size, SAME_POOL
        found.status[done:] = Status.TIMED_OUT
        return failed + max(count - done, 0)
