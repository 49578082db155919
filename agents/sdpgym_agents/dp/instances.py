"""Solving a distribution of instances, one instance at a time."""

from collections.abc import Iterator, Mapping

import numpy as np

from sdpgym.agent.training import Run
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Columns
from sdpgym.model.instances import FixedInstance, InstanceDistribution, by_instance
from sdpgym_agents.dp.bounds import CostBounds
from sdpgym_agents.dp.limits import usable_bytes
from sdpgym_agents.dp.solving import ExactSolve, Piece, SolveOptions

_BYTES_A_STATE, _BYTES_AN_INSTANCE = 32, 50_000


class InstanceSolve:
    """Solves the test instances in turn, and after that any other that is asked about.

    It answers as `ExactSolve` does. The optima are kept for good. An instance's tables are kept
    while they fit in the memory limit, and are otherwise worked out again.
    """

    def __init__(self, problem: InstanceDistribution, options: SolveOptions) -> None:
        if options.directory is not None:
            raise SdpgymError(
                f"dp solves {problem.name} instance by instance, in memory. Leave out directory."
            )
        self._problem, self._options = problem, options
        self._listed = [*map(tuple, problem.instances("test").tolist())]
        self._numbers = {parameters: number for number, parameters in enumerate(self._listed)}
        self._optima: list[CostBounds] = []
        self._held: dict[tuple[int, ...], tuple[ExactSolve, int]] = {}
        self._held_bytes = 0
        self._under_way: ExactSolve | None = None

    @property
    def finished(self) -> bool:
        """Whether every test instance is solved."""
        return len(self._optima) == len(self._listed)

    @property
    def bounds(self) -> CostBounds | None:
        """Bounds on the mean of the test instances' optimal costs, once all are solved."""
        return CostBounds(*np.mean(self._optima, axis=0).tolist()) if self.finished else None

    @property
    def periods(self) -> set[int]:
        """The periods in which values can be asked for."""
        return set(range(len(self._problem.schedule) * self.finished))

    @property
    def note(self) -> str:
        """What a reader of the result should know."""
        count = len(self._listed)
        if self.finished:
            return f"The value is the mean of the {count:,} test instances' own optima."
        return (
            f"dp was stopped after {len(self._optima):,} of the {count:,} test instances, so it "
            "has no value. On any other instance its policy is myopic."
        )

    def run(self, run: Run) -> str:
        """Work on until solved or stopped, and say which, or raise `DeadlinePassedError`."""
        for parameters in self._listed[len(self._optima) :]:
            if (left := run.seconds_left) <= 0:
                return "seconds"
            solve = self._under_way = self._under_way or self._new(parameters)
            reason = solve.run(Run(self._problem.sense, seconds=run.max_seconds and left))
            if reason != "solved":
                return reason
            assert solve.bounds
            self._optima.append(solve.bounds)
            self._hold(parameters, solve)
            self._under_way, bounds = None, self.bounds
            run.record(self._problem.sign * bounds.low if bounds else None)
            run.at_rest()
        return "solved"

    def pieces(self, states: Columns) -> Iterator[Piece]:
        """The rows of each instance in a batch of states, with its solve and its own states."""
        for parameters, rows, own in by_instance(self._problem, states):
            yield Piece(self._solve_of(parameters), rows, own)

    def starts(self) -> Iterator[tuple[ExactSolve, tuple[int, ...], float]]:
        """Each test instance's solve, its parameters, and its share of the test episodes."""
        for parameters in self._listed:
            yield self._solve_of(parameters), parameters, 1 / len(self._listed)

    def _solve_of(self, parameters: tuple[int, ...]) -> ExactSolve:
        if parameters in self._held:
            return self._held[parameters][0]
        solve = self._new(parameters)
        # A run that a limit has stopped gets no further work for free.
        if self.finished or self._numbers.get(parameters, np.inf) < len(self._optima):
            if solve.run(Run(self._problem.sense)) != "solved":
                raise SdpgymError(f"The values of the instance {parameters} do not settle.")
            self._hold(parameters, solve)
        return solve

    def _new(self, parameters: tuple[int, ...]) -> ExactSolve:
        return ExactSolve(FixedInstance(self._problem, parameters), self._options)

    def _hold(self, parameters: tuple[int, ...], solve: ExactSolve) -> None:
        states = sum(map(solve.policy.size, solve.periods))
        size = _BYTES_AN_INSTANCE + _BYTES_A_STATE * states
        # The newest gives way, since episodes come back to their instances in a cycle.
        while self._held and self._held_bytes + size > usable_bytes(self._options.memory_limit):
            self._held_bytes -= self._held.popitem()[1][1]
        self._held[parameters] = solve, size
        self._held_bytes += size

    def export(self) -> dict[str, Array]:
        """The optima alone. Tables take less time to work out again than they take room."""
        return {"instance_bounds": np.reshape(self._optima, (-1, 2))}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """The inverse of `export`. Arrays that do not fit raise KeyError or ValueError."""
        bounds = arrays["instance_bounds"].astype(float)
        if bounds.shape[1:] != (2,) or len(bounds) > len(self._listed):
            raise ValueError("the optima do not fit the test instances")
        self._optima = [CostBounds(*pair) for pair in bounds.tolist()]
