"""Where the large arrays of a solve are held, and what it has finished."""

import math
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sdpgym.errors import TooLargeError
from sdpgym.model.columns import Array
from sdpgym_agents.dp.limits import in_gigabytes


class Storage:
    """Arrays in memory, within a capacity.

    A solve commits its finished arrays and facts by name, and takes them up when it is resumed.

    Args:
        capacity: In bytes.
        what: How a refusal begins.
        limit: How it ends: the limit in words, and the remedy.
    """

    def __init__(self, capacity: float, what: str, limit: str) -> None:
        self.capacity, self._what, self._limit = capacity, what, limit
        self._sizes: dict[int, int] = {}  # of the arrays that are alive
        self._arrays: dict[str, Array] = {}
        self.facts: dict[str, Any] = {}
        self.states = 0
        """How many states the model is known to have, for the message of a refusal."""

    def foresee(self, size: float) -> None:
        """Refuse the model unless `size` more bytes would fit."""
        needed = sum([*self._sizes.values()]) + size
        if needed > self.capacity:
            raise TooLargeError(
                f"{self._what}: with {self.states:,} states or more, it needs at least "
                f"{in_gigabytes(needed)} for its tables, {self._limit}"
            )

    def spare_memory(self) -> float:
        """The bytes that are left for arrays in memory, outside the storage."""
        return self.capacity - sum([*self._sizes.values()])

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """A new array, whose room is given back once nothing refers to it."""
        self.foresee(math.prod(shape) * np.dtype(dtype).itemsize)
        return self._allocate(shape, np.dtype(dtype))

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        array = np.zeros(shape, dtype)
        self._count(array, array.nbytes)
        return array

    def _count(self, owner: object, size: int) -> None:
        self._sizes[id(owner)] = size
        weakref.finalize(owner, self._sizes.pop, id(owner), None)

    def commit(
        self,
        finished: Mapping[str, Array],
        facts: Mapping[str, Any],
        changing: Mapping[str, Array] | None = None,
    ) -> None:
        """Record arrays from `zeros` and facts, all or none.

        Args:
            finished: Arrays that are not written to again while they have these names.
            facts: Values that JSON can hold.
            changing: Arrays that are still written to, and of use in whatever state they are left.
        """
        self._arrays |= {**finished, **(changing or {})}
        self.facts |= facts

    def open(self, name: str) -> Array:
        """An array that was committed."""
        return self._arrays[name]

    def close(self) -> None:
        """End a call of `learn`. Committed arrays that are in use stay valid."""
