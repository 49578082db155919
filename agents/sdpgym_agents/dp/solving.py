"""An exact solve: the choice between stored and streamed transitions, and the loops over both."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from sdpgym.agent.training import Run
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.model.columns import Array, Columns
from sdpgym.model.dynamic import DynamicProgram
from sdpgym_agents.dp.bounds import CostBounds, finite_bounds
from sdpgym_agents.dp.census import listed_count, state_counts
from sdpgym_agents.dp.keys import Keys
from sdpgym_agents.dp.limits import Deadline, Memory, usable_bytes
from sdpgym_agents.dp.listing import Lister, choice_bytes
from sdpgym_agents.dp.stored.iteration import StoredIteration, with_exit_values
from sdpgym_agents.dp.stored.period import PeriodBuilder
from sdpgym_agents.dp.stored.reachability import closed_period
from sdpgym_agents.dp.stored.recursion import StoredRecursion, myopic_tables, recurse
from sdpgym_agents.dp.streamed.directory import DirectoryStorage
from sdpgym_agents.dp.streamed.layout import choose_keys, fits_a_word
from sdpgym_agents.dp.streamed.storage import Storage
from sdpgym_agents.dp.streamed.workers import available_cores, load_kernels
from sdpgym_agents.dp.tables import TablePolicy, ValueTable

if TYPE_CHECKING:  # these import numba, which a small model must not wait for
    from sdpgym_agents.dp.streamed.iteration import StreamedIteration
    from sdpgym_agents.dp.streamed.recursion import StreamedRecursion

Iteration: TypeAlias = "StoredIteration | StreamedIteration"
Recursion: TypeAlias = "StoredRecursion | StreamedRecursion"

_PATIENCE = 1000  # iterations without a narrower interval, before giving up
# Up to so many gigabytes, storing the transitions is quicker than starting numba.
_STORED_IF_FINITE, _STORED_IF_ENDLESS = 0.5, 0.1
_STORED_BYTES_A_STATE, _STORED_BYTES_A_STEP = 72, 36  # at the least
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2**10, 2**18


@dataclass(frozen=True)
class SolveOptions:
    """The options of `DP`, which explains them."""

    method: str
    tolerance: float
    memory_limit: float
    directory: str | None
    threads: int | None


class Piece(NamedTuple):
    """The rows of a batch of states that one solve answers for."""

    solve: "ExactSolve"
    rows: Array
    states: Columns
    """Those rows, as states of the solve's own problem."""


class ExactSolve:
    """Solves a problem over one or more calls of `run`, and keeps `policy` usable throughout."""

    def __init__(self, problem: DynamicProgram, options: SolveOptions) -> None:
        self._problem, self._options = problem, options
        self._too_large = f"{problem.name} is too large for dp"
        other = "dp-waning" if problem.horizon else "a classic rule or ppo"
        self._remedy = f"Use {'method=forward or ' * (options.method == 'backward')}{other}"
        self.policy = TablePolicy(problem, self._extend)
        self.bounds: CostBounds | None = None
        """The tightest bounds on the optimal cost so far. The policy meets the upper."""
        self._streaming = options.directory is not None
        # Unfinished work that is held in memory, for the next call to take up.
        self._recursion: StoredRecursion | None = None
        self._storage: Storage | None = None

    @property
    def gain(self) -> float:
        """What relative values leave out of each period's cost, under the average criterion."""
        average = self._problem.horizon is None and self._problem.criterion.discount == 1
        return sum(self.bounds) / 2 if average and self.bounds else 0.0

    @property
    def periods(self) -> set[int]:
        """The periods in which values can be asked for."""
        return self.policy.periods

    @property
    def note(self) -> str | None:
        """What a reader of the result should know."""
        if self.bounds is None:
            return "dp was stopped before it had a bound or any values, so its policy is myopic."
        first = min(self.periods, default=0)
        return f"The policy is optimal from period {first}, and myopic before." if first else None

    def pieces(self, states: Columns) -> Iterator[Piece]:
        """The whole batch. A distribution of instances has a piece for each instance."""
        yield Piece(self, np.arange(len(states[0])), states)

    def starts(self) -> Iterator[tuple["ExactSolve", tuple[int, ...], float]]:
        """This solve, as the one instance of all episodes, which has no parameters."""
        yield self, (), 1.0

    def choose(self, period: int, states: Columns) -> Array:
        """The best actions, with shape (parts, states). In an unsolved period they are myopic."""
        policy = self.policy
        if period not in policy.periods:
            policy = TablePolicy(self._problem, partial(myopic_tables, self.builder))
        return policy.look_up(period, states)[1]

    def export(self) -> dict[str, Array]:
        """The policy as arrays."""
        first = min(self.periods, default=len(self._problem.schedule))
        return self.policy.export() | ({"first_period": np.array(first)} if first else {})

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """The inverse of `export`. Arrays that do not fit together raise KeyError or ValueError."""
        self.policy.restore(arrays)
        periods = range(int(arrays.get("first_period", 0)), len(self._problem.schedule))
        if self.periods != set(periods):
            raise KeyError("a period's table")

    def builder(self, deadline: Deadline | None = None, budget: float = math.inf) -> PeriodBuilder:
        """A builder of stored periods, with the memory limit or a lower `budget` to itself."""
        memory = Memory(self._options.memory_limit, self._too_large, self._remedy, budget)
        return PeriodBuilder(self._problem, memory, deadline)

    def run(self, run: Run) -> str:
        """Work on until solved or stopped, and say which, or raise `DeadlinePassedError`."""
        deadline, streamable = Deadline(lambda: run.seconds_left), fits_a_word(self._problem)
        if not (self._streaming or self.policy.packed):
            with suppress(*[TooLargeError] * streamable):
                return self._run_stored(run, deadline, self._budget() if streamable else math.inf)
            self._streaming, self._recursion = True, None
        if not streamable:
            count = max(state_counts(self._problem, 0.1, deadline), default=1)
            raise TooLargeError(
                f"{self._too_large} with the option directory: it has {count:,} states or more, "
                f"and the ranges of its variables need {Keys(self._problem).bits} bits, where a "
                f"key has 62 at most. {self._remedy}, or narrow the ranges."
            )
        return self._run_streamed(run, deadline)

    def _budget(self) -> float:
        """The gigabytes beyond which stored transitions give way to streamed ones."""
        problem = self._problem
        everything = len(problem.variables) + len(problem.pending)
        if any(len(chance.on) == everything for chance in problem.schedule[0]):
            return math.inf  # that step's own table would be as large as the stored transitions
        return _STORED_IF_FINITE if problem.horizon else _STORED_IF_ENDLESS

    def _run_stored(self, run: Run, deadline: Deadline, budget: float) -> str:
        problem, method = self._problem, self._options.method
        builder = self.builder(deadline, budget)
        state_bytes = _STORED_BYTES_A_STATE + _STORED_BYTES_A_STEP * len(problem.schedule[0])
        for count in state_counts(problem, self._options.memory_limit, deadline):
            builder.memory.begin(count)
            builder.memory.reserve(count * state_bytes)
            builder.memory.clear()
        opening = self.builder().opening()
        if problem.horizon is None:
            period, held = closed_period(builder, opening[0]), self.policy.tables.get(0)
            values = held.values_at(period.states) if held else np.zeros(len(period.states))
            by_policy = method == "policy-iteration"
            return self._iterate(StoredIteration(period, values, opening, by_policy, deadline), run)
        schedule = dict(enumerate(problem.schedule))
        self._recursion = self._recursion or StoredRecursion(
            builder, opening[0], schedule, all_states=method == "backward", foresee=True
        )
        self._recursion.builder.deadline = deadline
        reason = self._recurse(self._recursion, opening, run)
        self._recursion = None
        return reason

    def _run_streamed(self, run: Run, deadline: Deadline) -> str:
        problem, options = self._problem, self._options
        builder = self.builder(deadline)
        threads, block, working = self._share_memory(builder)
        with self._opened_storage(working) as storage:
            if not storage.facts:
                self._check_size(storage, builder)
                storage.facts["fields"] = choose_keys(problem, deadline).fields
            load_kernels(deadline)
            from sdpgym_agents.dp.streamed.context import SweepContext
            from sdpgym_agents.dp.streamed.iteration import StreamedIteration, committed_policy
            from sdpgym_agents.dp.streamed.recursion import StreamedRecursion

            keys, opening = Keys(problem, storage.facts["fields"]), builder.opening()
            lister = Lister(problem, self.builder().memory, deadline, keys)
            context = SweepContext(lister, storage, threads, block)
            roots = keys.of_states(builder.keys.states(opening[0]))
            if problem.horizon:
                recursion = StreamedRecursion(context, roots, options.method == "backward")
                return self._recurse(recursion, opening, run)
            if committed := committed_policy(context):
                self.policy.put(0, committed[0])
                self.bounds = self._tightened(committed[1])
            by_policy, earlier = options.method == "policy-iteration", self.policy.packed.get(0)
            return self._iterate(
                StreamedIteration(
                    context, (roots, opening[1]), by_policy, options.tolerance, earlier
                ),
                run,
            )

    def _share_memory(self, lister: Lister) -> tuple[int, int, float]:
        """The number of threads, the size of their blocks, and the bytes that they work in."""
        options, each = self._options, choice_bytes(lister)
        share = usable_bytes(options.memory_limit) * (0.75 if options.directory else 0.15)
        most = max(int(share / each / _SMALLEST_BLOCK), 1)
        threads = min(options.threads or available_cores(), most)
        block = int(np.clip(share / each / threads, _SMALLEST_BLOCK, _LARGEST_BLOCK))
        return threads, block, min(threads * block * each, share)

    @contextmanager
    def _opened_storage(self, working: float) -> Iterator[Storage]:
        problem, options, what = self._problem, self._options, self._too_large
        limit = usable_bytes(options.memory_limit)
        storage: Storage
        if options.directory is not None:
            model = problem.fingerprint + " all states" * (options.method == "backward")
            storage = DirectoryStorage(
                options.directory, repr(problem), model, limit - working, what, self._remedy
            )
        else:
            advice = (
                f"and the limit is {limit / 1e9:.3g} GB, of which {working / 1e9:.2g} is for "
                f"working. {self._remedy}, keep the tables on disk with the option directory, or "
                "raise the option memory_limit."
            )
            storage = self._storage = self._storage or Storage(limit - working, what, advice)
        try:
            yield storage
        except TooLargeError:
            self._storage = None
            raise
        finally:
            storage.close()

    def _check_size(self, storage: Storage, lister: Lister) -> None:
        """Refuse a model whose tables would not fit even by a low estimate of its states."""
        problem, action_bytes = (
            self._problem,
            lister.action_type.itemsize * len(self._problem.actions),
        )
        state_bytes = 8 + action_bytes if problem.horizon else 20 + 2 * action_bytes
        if listed_count(problem) * state_bytes <= storage.capacity:
            return
        counts = state_counts(problem, self._options.memory_limit, lister.deadline)
        for count in [listed_count(problem)] if self._options.method == "backward" else counts:
            storage.states = count
            storage.foresee(count * state_bytes)

    def _recurse(self, recursion: Recursion, opening: tuple[Array, Array], run: Run) -> str:
        problem, periods = self._problem, len(self._problem.schedule)
        for period in range(len(recursion.cost_ranges), periods):
            recursion.expand(period)
            self._report(run, iterations=0)
        for period in reversed(range(periods)):
            if period not in recursion.tables:
                recursion.back_up(period)
            table = recursion.tables[period]
            self.policy.put(period, table)
            if period:
                values = table.values if len(table.values) else np.zeros(1)
                bounds = finite_bounds(
                    recursion.cost_ranges[:period],
                    (float(values.min()), float(values.max())),
                    problem.criterion.discount,
                    recursion.ends_early,
                )
                self.bounds = self._tightened(bounds)
            else:
                cost = float(opening[1] @ self.policy.held_values(0, opening[0])[0])
                self.bounds = CostBounds(cost, cost)
            self._report(run, iterations=1)
        self._storage = None
        return "solved"

    def _iterate(self, iteration: Iteration, run: Run) -> str:
        narrowest, narrowed_at = math.inf, 0
        while True:
            residual = iteration.improve()
            bounds, solved = residual.bounds, residual.excess(self._options.tolerance) <= 1
            if solved or self.bounds is None or bounds.high <= self.bounds.high:
                self.policy.put(0, iteration.table())
            self.bounds = bounds if solved else self._tightened(bounds)
            self._report(run, iterations=1)
            if solved:
                self._storage = None
                return "solved"
            if bounds.width < narrowest * (1 - 1e-9):
                narrowest, narrowed_at = bounds.width, run.iterations
            stalled = "stalled" if run.iterations - narrowed_at >= _PATIENCE else None
            if reason := run.exhausted() or stalled:
                return reason
            iteration.advance()

    def _tightened(self, bounds: CostBounds) -> CostBounds:
        held = self.bounds or bounds
        return CostBounds(max(held.low, bounds.low), min(held.high, bounds.high))

    def _report(self, run: Run, iterations: int) -> None:
        if self.bounds:
            run.record(self._problem.sign * self.bounds.low, iterations, self.bounds.width)
        else:
            run.record(None, iterations)
        if self._problem.horizon:  # an iteration comes to rest when it asks whether to stop
            run.at_rest()

    def _extend(self, period: int, roots: Array) -> dict[int, ValueTable]:
        """Solve states that the initial state cannot reach, as far as the solved ones."""
        problem, builder, deadline = self._problem, self.builder(), Deadline()
        if problem.horizon:
            schedule = dict(list(enumerate(problem.schedule))[period:])
            return recurse(builder, roots, schedule, known=self.policy)
        built = closed_period(builder, roots, known=self.policy)
        built = with_exit_values(built, self.policy.held_values(0, built.successors)[0], self.gain)
        opening = roots, np.full(len(roots), 1 / len(roots))
        iteration = StoredIteration(built, np.zeros(len(built.states)), opening, True, deadline)
        for _ in range(_PATIENCE):
            if iteration.improve().excess(self._options.tolerance) <= 1:
                return {0: iteration.table()}
            iteration.advance()
        state = problem.decode_state([int(column[0]) for column in builder.keys.states(roots)])
        raise SdpgymError(
            f"The value of {state!r} does not settle. {problem.name} cannot reach that state from "
            "its initial one; to solve for it, make it the initial state."
        )
