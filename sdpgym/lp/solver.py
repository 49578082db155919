"""The one interface through which stage programs are solved."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp import clock
from sdpgym.lp.effort import highs_effort, kernel_effort, suits_kernel
from sdpgym.lp.program import Cases, Conflict, Cuts, Program, Solutions, Status
from sdpgym.lp.scaling import scale
from sdpgym.lp.terms import Array
from sdpgym.lp.workspace import Workspace

if TYPE_CHECKING:
    from sdpgym.lp.highs import Highs

Backend: TypeAlias = Literal["auto", "kernel", "highs"]

_FEW_INTEGERS = 50  # with more, a search stops within 1e-4 unless `exact`; its bound stays valid


class Solver:
    """Solves many cases of one program.

    No result depends on an earlier call but through a `Workspace`, so threads can share a solver.

    Args:
        program: The program, in the model's own units.
        backend: "auto" takes the one that should be quicker, going by the program's sizes.
            Integer and quadratic programs always go to HiGHS.
        cost_unit: The size of a typical cost, for scaling. By default it is the program's own.
        exact: Whether the search of a program with many integers closes its gap fully.
    """

    def __init__(
        self,
        program: Program,
        backend: Backend = "auto",
        cost_unit: float | None = None,
        exact: bool = False,
    ) -> None:
        if program.is_quadratic and program.integer.any():
            raise SdpgymError(
                "HiGHS solves no program that has both integers and quadratic costs. Do without "
                "the integers or binary states, or pay the squares with convex_cost()."
            )
        self.program = program
        self._mip_gap = 1e-9 if exact or program.integer.sum() <= _FEW_INTEGERS else 1e-4
        self._scaled = scale(program, cost_unit)
        linked = 0 if program.linked is None else len(program.linked)
        self._no_cuts = Cuts.none(linked)
        self.kernel = None
        """The compiled back end, or None if all goes to HiGHS."""
        self.effort = highs_effort(program)
        """About how many microseconds a warm solve takes. It depends on the sizes alone."""
        wanted = backend == "kernel" or (backend == "auto" and suits_kernel(program))
        if wanted and not (program.integer.any() or program.is_quadratic):
            from sdpgym.lp.kernel import Kernel  # loads numba

            self.effort = kernel_effort(program)
            self.kernel = Kernel(self._scaled, self.effort)
        self.fallbacks = 0
        """How many cases the kernel has handed to HiGHS."""

    @cached_property
    def _highs(self) -> "Highs":
        from sdpgym.lp.highs import Highs

        return Highs(self._scaled, self._mip_gap)

    def workspace(self) -> Workspace:
        """An empty workspace, for `solve`."""
        return Workspace()

    def solve(
        self,
        cases: Cases,
        cuts: Cuts | None = None,
        *,
        independent: bool = False,
        outputs: bool = True,
        deadline: float | None = None,
        workspace: Workspace | None = None,
    ) -> Solutions:
        """Solve each case. The caller checks the status.

        Args:
            cases: What to solve. Each starts from the one before, so similar cases should be
                neighbours. Which of several optima is found then depends on the others.
            cuts: The cost-to-go, if the program has linked columns. By default it is 0.
            independent: Whether each result is to depend on its own case alone.
            outputs: Whether to report the program's outputs.
            deadline: A value of `time.perf_counter()`. Cases not finished by then are `TIMED_OUT`.
            workspace: With one, the first case starts from the last of the call before. It is not
                used for independent cases.
        """
        if independent and self.kernel and self.kernel.interpreted:
            distinct, places = _distinct(cases)
            if len(places) > distinct.pairs.shape[1]:
                once = self.solve(
                    distinct, cuts, independent=True, outputs=outputs, deadline=deadline
                )
                return Solutions(*(column[places] for column in once))
        cuts = cuts or self._no_cuts
        width = len(self.program.state), self.program.outputs.size if outputs else 0
        found = Solutions.blank(cases.pairs.shape[1], *width)
        if self.kernel is None:
            if workspace:
                workspace.highs = workspace.highs or self._highs.new_warm_start()
            warm = workspace.highs if workspace else None
            self._highs.solve(cases, cuts, independent, found, deadline, warm)
            return found
        memory, lost = None, clock.lost()
        if workspace and not independent:
            memory = workspace.kernel = workspace.kernel or self.kernel.new_memory()
        if self.kernel.solve(cases, cuts, independent, found, deadline, memory):
            doubtful = np.flatnonzero(found.status == Status.DOUBTFUL)
            self.fallbacks += len(doubtful)
            again = Solutions.blank(len(doubtful), *width)
            if deadline is not None:  # the time for compiling does not count
                deadline += clock.lost() - lost
            self._highs.solve(cases.some(doubtful), cuts, independent, again, deadline)
            for whole, part in zip(found, again, strict=True):
                whole[doubtful] = part
        return found

    def write(
        self,
        cases: Cases,
        index: int,
        cuts: Cuts | None,
        path: str,
        columns: Sequence[str] = (),
        rows: Sequence[str] = (),
    ) -> None:
        """Save one case as a .lp or .mps file, in the program's own units.

        Args:
            cases: The batch that holds the case.
            index: Its place in the batch.
            cuts: The cost-to-go, of which every cut is written.
            path: The file, whose ending chooses the format.
            columns: Names for the first columns. Any text will do: it is made legal and unique.
            rows: Names for the first constraints, likewise.
        """
        from sdpgym.lp.highs.writing import write_case

        write_case(self.program, cases.one(index), cuts or self._no_cuts, path, columns, rows)

    def conflict(self, cases: Cases, index: int) -> Conflict | None:
        """The constraints and bounds that make a case infeasible, or None if it is not.

        None of them can be left out, unless the five seconds for the search have run out.

        Args:
            cases: The batch that holds the case.
            index: Its place in the batch.
        """
        return self._highs.conflict(*cases.one(index))


def _distinct(cases: Cases) -> tuple[Cases, Array]:
    """The cases without repeats, in their order, and the place of each case among those."""
    rows = np.hstack([cases.states[cases.pairs[0]], cases.parameters[cases.pairs[1]]])
    seen: dict[bytes, int] = {}
    firsts = [seen.setdefault(row.tobytes(), k) for k, row in enumerate(rows)]
    kept, places = np.unique(np.array(firsts, int), return_inverse=True)
    return cases.some(kept), places
