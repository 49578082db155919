"""The budget, progress and result of training."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from sdpgym.checking import Limit, Positive, check
from sdpgym.lp import clock
from sdpgym.model.problem import Sense

Kind: TypeAlias = Literal["optimum", "bound", "estimate"]
_SECONDS_BETWEEN_REMINDERS = 2
_THINNING = 1.005  # a history keeps each of the first 400 iterations, and then ever fewer


@dataclass(frozen=True)
class Progress:
    """Where training stood at one moment."""

    seconds: float
    iterations: int
    value: float | None
    error: float | None = None
    """Where it is proven, how far the optimum can be from `value`."""


@dataclass(frozen=True)
class Result:
    """What training found, over all calls of `learn`."""

    value: float | None
    """In the problem's own sense. None if the agent has no figure for its own policy."""
    kind: Kind
    """A `bound` is one that no policy can beat on the true problem."""
    sense: Sense
    """Whether `value` is a cost ("min") or a profit ("max")."""
    seconds: float
    """The time spent on training, without that of progress functions."""
    iterations: int
    """How many iterations were finished. Each agent says what one is."""
    env_steps: int
    """How many env steps training took."""
    stopped_by: str
    """Why the last call ended: a limit's name, "interrupt", "error", or the agent's own reason."""
    error: float | None = None
    """Where it is certified, how far the optimum can be from `value`."""
    history: tuple[Progress, ...] = ()
    """The progress after each of the first 400 iterations, and then after ever fewer."""
    gap: float | None = None
    """Where it was estimated, how far the policy is from the bound, as a fraction of that."""
    risk_adjusted: bool = False
    """Whether `value` is of a risk measure, and so not to be compared with a mean."""
    note: str | None = None
    """What a reader of `value` should know."""
    skipped_cuts: int = 0
    """How many cuts were left out because no method could solve one of their stage programs."""

    def noting(self, note: str) -> "Result":
        """The result with one more sentence in its note.

        Args:
            note: The sentence to add.
        """
        return replace(self, note=f"{self.note} {note}" if self.note else note)


Watcher: TypeAlias = Callable[[Progress], None]


class Run:
    """One call of `learn`. Its limits count from the call, and its totals from the first.

    Args:
        sense: Whether values are costs ("min") or profits ("max").
        earlier: The result of earlier calls, if there were any.
        seconds: The most time for this call.
        iterations: The most iterations in this call.
        steps: The most env steps in this call.
        watcher: A function to call with the progress after each iteration.
    """

    def __init__(
        self,
        sense: Sense,
        earlier: Result | None = None,
        seconds: float | None = None,
        iterations: int | None = None,
        steps: int | None = None,
        watcher: Watcher | None = None,
    ) -> None:
        self.max_seconds: float | None = check("seconds", seconds, Positive | None)
        self.max_iterations: int | None = check("iterations", iterations, Limit | None)
        self.max_steps: int | None = check("steps", steps, Limit | None)
        self.iterations = 0
        self.steps = 0
        self._earlier = earlier or Result(None, "estimate", sense, 0.0, 0, 0, "")
        self._history = list(self._earlier.history)
        self._watcher, self._watched = watcher, 0.0
        self._began = clock.now()
        self.at_rest: Callable[[], None] = lambda: None
        """Called whenever the agent asks if it is to stop, since it can then be saved."""

    def resume(self, done: Result) -> None:
        """Count the work of a call that was cut short as this call's own.

        Args:
            done: That call's result, from its checkpoint.
        """
        self.iterations, self.steps, self._history = (
            done.iterations,
            done.env_steps,
            [*done.history],
        )
        self._began -= done.seconds

    @property
    def seconds(self) -> float:
        """The time that this call has taken."""
        return clock.now() - self._began

    @property
    def seconds_left(self) -> float:
        """The time until the limit in seconds, or infinity if there is none."""
        return self.max_seconds - self.seconds if self.max_seconds else math.inf

    @property
    def iterations_before(self) -> int:
        """The iterations of earlier calls."""
        return self._earlier.iterations

    @property
    def unlimited(self) -> bool:
        """Whether the caller left the stopping to the agent."""
        return not (self.max_seconds or self.max_iterations or self.max_steps)

    @property
    def spent(self) -> float:
        """The share of the budget that is used, by the limit that is nearest."""
        used = self.seconds, self.iterations, self.steps
        limits = self.max_seconds, self.max_iterations, self.max_steps
        return max((a / b for a, b in zip(used, limits, strict=True) if b), default=0.0)

    def exhausted(self, ahead: int = 0) -> str | None:
        """The name of a limit that has been reached, or None. A checkpoint may be written here.

        Args:
            ahead: How many iterations are done but not yet recorded.
        """
        self.at_rest()
        if self.max_iterations and self.iterations + ahead >= self.max_iterations:
            return "iterations"
        if self.max_steps and self.steps >= self.max_steps:
            return "steps"
        return "seconds" if self.max_seconds and self.seconds >= self.max_seconds else None

    def record(self, value: float | None, iterations: int = 1, error: float | None = None) -> None:
        """Count finished iterations, and note the value that they reached.

        Args:
            value: In the problem's own sense, or None if the agent has no figure.
            iterations: How many were finished since the last record.
            error: Where it is proven, how far the optimum can be from `value`.
        """
        self.iterations += iterations
        earlier = self._earlier
        now = Progress(
            earlier.seconds + self.seconds, earlier.iterations + self.iterations, value, error
        )
        if len(self._history) > 1 and now.iterations < _THINNING * self._history[-2].iterations:
            self._history.pop()
        self._history.append(now)
        if self._watcher:
            self._tell(self._watcher, now)

    def remind(self, value: float | None) -> None:
        """Tell the watcher where training stands, if an iteration has kept it waiting for long.

        Args:
            value: The value so far.
        """
        if self._watcher and self.seconds - self._watched >= _SECONDS_BETWEEN_REMINDERS:
            earlier = self._earlier
            totals = earlier.seconds + self.seconds, earlier.iterations + self.iterations
            self._tell(self._watcher, Progress(*totals, value))

    def _tell(self, watcher: Watcher, now: Progress) -> None:
        began, self._watched = clock.now(), self.seconds
        try:
            watcher(now)
        finally:
            self._began += clock.now() - began  # a watcher's time is not training

    def finish(
        self,
        stopped_by: str,
        value: float | None = None,
        kind: Kind = "estimate",
        error: float | None = None,
    ) -> Result:
        """The result of this call and those before it.

        Args:
            stopped_by: Why training ended.
            value: The value reached, in the problem's own sense, if the agent has one.
            kind: Whether that is the "optimum", a proven "bound" or an "estimate".
            error: Where it is proven, how far the optimum can be from `value`.
        """
        earlier = self._earlier
        return Result(
            value,
            kind,
            earlier.sense,
            earlier.seconds + self.seconds,
            earlier.iterations + self.iterations,
            earlier.env_steps + self.steps,
            stopped_by,
            error,
            tuple(self._history),
        )
