"""Digests of what a problem's dynamics do, which no rewording of its code changes."""

import hashlib
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sdpgym.model.columns import Array, Column, Columns, select, spread
from sdpgym.model.noise import Distribution

_MOST_CASES = 1_000_000
_LEAST_CASES_A_CALL = 1000  # what the overhead of one call on arrays is worth
_EPISODES, _STEPS = 64, 50
_DROPPED_BITS = 22  # of a double's 52, so that machines may differ in the last few


class _NotListableError(Exception):
    """The cases are too many, or they do not cover all that can happen."""


def number_digest(numbers: Any) -> str:
    """The digest of an array's shape and values, to nine digits, whatever its type of number."""
    values = np.asarray(numbers, "<f8")
    values = np.where(np.isnan(values), np.nan, values + 0.0)  # one NaN and one zero
    bits = (values.ravel().view("<u8") + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
    return f"{values.shape}{hashlib.sha256(bits.tobytes()).hexdigest()}"


def table_digest(problem: Any) -> str | None:
    """The digest of a dynamic program's result for every state, action and outcome.

    It is None for another kind of problem, if there are over a million cases, or if the model
    fails on one, as it may on a state that it never reaches.
    """
    try:
        return _digest(_Tabulation(problem).tables())
    except Exception:
        return None


def episodes_digest(problem: Any) -> str | None:
    """The digest of some fixed episodes under random actions, or None if the model fails there."""
    try:
        return _digest(_episodes(problem))
    except Exception:  # envs and agents report a model's faults, with their cause
        return None


def fixed_uniforms(generator: np.random.PCG64, *shape: int) -> Array:
    """Numbers in (0, 1) from raw bits, which every version of NumPy gives alike."""
    return np.asarray(((generator.random_raw(shape) >> 12) + 0.5) * 2.0**-52)


def _digest(facts: Iterator[Any]) -> str:
    digest = hashlib.sha256()
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for fact in facts:
            digest.update((fact if isinstance(fact, str) else number_digest(fact)).encode())
    return digest.hexdigest()


def _arrays(columns: Columns, size: int) -> list[Array]:
    return [spread(column, size) for column in columns]


def _costs(parts: dict[str, Column], size: int) -> Iterator[Any]:
    for name in sorted(parts):
        yield from (name, spread(parts[name], size))


def _episodes(problem: Any) -> Iterator[Any]:
    generator, size = np.random.PCG64(0), _EPISODES
    state = _arrays(problem.start(fixed_uniforms(generator, problem.draws, size)), size)
    for step in range(min(problem.criterion.length, _STEPS)):
        period = step if problem.horizon else 0
        yield problem.observe(period, state)
        shares = fixed_uniforms(generator, len(problem.actions), size)
        if problem.continuous:
            action = [2 * shares.T - 1]
        else:
            action = list((shares * [[part.size] for part in problem.actions]).astype(np.int64))
        noise = fixed_uniforms(generator, problem.draws, size)
        after, parts, _, ended = problem.step(period, state, action, noise)
        yield from _costs(parts, size)
        going = np.flatnonzero(spread(ended, size) == 0)
        yield going
        state, size = list(select(_arrays(after, size), going)), len(going)
        if not size:
            return


class _Tabulation:
    """Calls each function of a dynamic program on all its inputs.

    A chance step gets every combination of the values that its variables can have by then.
    """

    def __init__(self, problem: Any) -> None:
        self._problem = problem
        self._cases_left = _MOST_CASES

    def tables(self) -> Iterator[Any]:
        problem = self._problem
        yield problem.initial_state
        values = [np.array([value]) for value in problem.initial_state]
        yield from self._chances(problem.opening, values)
        for period, chances in enumerate(problem.schedule):
            levels = self._levels(period, values)
            values = []
            yield from self._decisions(period, levels, values)
            yield from self._chances(chances, values)
            del values[len(levels) :]
            reached = self._product(values)
            yield spread(problem.is_terminal(reached), len(reached[0]))
        if not problem.horizon:
            self._levels(0, values)

    def _levels(self, period: int, reached: list[Array]) -> list[Array]:
        """The values to try in a period. They must include all within range that were reached."""
        variables = self._problem.variables
        if any(variable.size > _MOST_CASES for variable in variables):
            raise _NotListableError
        levels: list[Array] = self._problem.levels(period)
        for variable, listed, values in zip(variables, levels, reached, strict=True):
            inside = values[(values >= variable.low) & (values <= variable.high)]
            if not np.isin(inside, listed).all():
                raise _NotListableError
        return levels

    def _product(self, values: Sequence[Array]) -> list[Array]:
        self._cases_left -= max(math.prod(map(len, values)), _LEAST_CASES_A_CALL)
        if self._cases_left < 0:
            raise _NotListableError
        return [axis.flatten() for axis in np.meshgrid(*values, indexing="ij")]

    def _decisions(self, period: int, levels: list[Array], reached: list[Array]) -> Iterator[Any]:
        """The tables of a decision. `reached` receives each variable's values after it."""
        problem = self._problem
        cases = self._product([*levels, *(np.arange(part.size) for part in problem.actions)])
        state, size = cases[: len(levels)], len(cases[0])
        yield from levels
        yield problem.observe(period, self._product(levels))
        played = _arrays(problem.repair(period, state, cases[len(levels) :]), size)
        yield from played
        after, parts = problem.decide(period, state, played)
        after = _arrays(after, size)
        yield from after
        yield from _costs(parts, size)
        reached.extend(map(np.unique, after))

    def _chances(self, chances: Sequence[Any], reached: list[Array]) -> Iterator[Any]:
        """The tables of some chance steps. `reached` follows each variable's values."""
        for chance in chances:
            noise, inputs = chance.noise, [reached[position] for position in chance.on]
            if isinstance(noise, Distribution):
                outcomes, probabilities = noise.array, noise.probabilities
            else:
                outcomes = np.arange(noise.outcomes)
                probabilities = noise.probabilities(self._product(inputs))
            # The far tail of a distribution is a difference of two numbers near 1.
            yield from (chance.on, np.round(probabilities, 12))
            *values, drawn = self._product([*inputs, np.arange(len(outcomes))])
            after, parts = chance.effect(values, outcomes[drawn])
            yield from _costs(parts, len(drawn))
            for position, column in zip(chance.on, _arrays(after, len(drawn)), strict=True):
                yield column
                reached[position] = np.unique(column)
