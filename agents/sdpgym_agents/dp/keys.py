"""States as single integers, so that sets of them are sorted arrays."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns
from sdpgym.model.dynamic import DynamicProgram

_DENSE_RATIO = 24  # up to this many possible keys for each one given, marking beats sorting


class Keys:
    """A mixed-radix code over a problem's variables, the pending ones included.

    Args:
        problem: Gives the variables and their ranges.
        fields: The positions of the variables, from the lowest digit up, in groups that each
            take whole bits of a key. By default there is one group, in the problem's order.
    """

    def __init__(
        self, problem: DynamicProgram, fields: Sequence[Sequence[int]] | None = None
    ) -> None:
        self._name = problem.name
        self._variables = (*problem.variables, *problem.pending)
        self.state = range(len(problem.variables))
        """The positions of the variables that a decision sees."""
        self.all = range(len(self._variables))
        self.fields = [list(field) for field in fields or [self.all]]
        if sorted(chain(*self.fields)) != list(self.all):
            raise ValueError("the fields must hold each variable once")
        self._strides: dict[int, int] = {}
        self._masks: dict[int, int] = {}
        self.bits = 0
        """The length of a key."""
        for field in self.fields:
            stride = lowest = 1 << self.bits
            for position in field:
                self._strides[position] = stride
                stride *= self._variables[position].size
            self.bits = (stride - 1).bit_length()
            self._masks |= dict.fromkeys(field, (1 << self.bits) - lowest)
        # Python's integers are slow, but a sampling agent needs few and they never overflow.
        self.dtype = np.dtype(np.int64 if self.bits < 63 else object)

    def encode(self, columns: Columns, positions: Iterable[int], shape: tuple[int, ...]) -> Array:
        """The keys of states with these values at these positions, and the lowest elsewhere."""
        by_shape: dict[tuple[int, ...], Column] = {}  # so that each shape is broadcast only once
        for position, column in zip(positions, columns, strict=True):
            digits = self._digits(position, column)
            term = digits * self._strides[position]
            own = np.shape(digits)
            by_shape[own] = by_shape[own] + term if own in by_shape else term
        *others, largest = sorted(by_shape.values(), key=np.size) or [0]
        keys = np.empty(shape, self.dtype)
        np.add(largest, sum(others), out=keys, dtype=self.dtype)
        return keys

    def of_states(self, states: Columns) -> Array:
        """The keys of a batch of states at a decision."""
        return self.encode(states, self.state, (len(states[0]),))

    def states(self, keys: Array) -> list[Array]:
        """The inverse of `of_states`."""
        return self.decode(keys, self.state)

    def mask(self, positions: Iterable[int]) -> int:
        """The bits of the fields that hold these variables."""
        return sum({self._masks[position] for position in positions})

    def _digits(self, position: int, column: Column) -> Array:
        variable, values = self._variables[position], np.asarray(column)
        if values.dtype.kind not in "biu":
            raise SdpgymError(f"{self._name} gives {variable.name} a value that is not an integer.")
        for extreme in (values.min(), values.max()) if values.size else ():
            if not variable.low <= extreme <= variable.high:
                raise SdpgymError(
                    f"{self._name} takes {variable.name} to {extreme}, outside its range of "
                    f"{variable.low} to {variable.high}. Widen the range, or limit the actions."
                )
        digits = values.astype(self.dtype, copy=False)
        return digits - int(variable.low) if variable.low else digits

    def decode(self, keys: Array, positions: Iterable[int]) -> list[Array]:
        """The values at some positions."""
        columns = []
        for position in positions:
            digits = self._digit(keys, position).astype(np.int64, copy=False)
            low = int(self._variables[position].low)
            columns.append(digits + low if low else digits)
        return columns

    def keep(self, keys: Array, positions: Iterable[int]) -> Array:
        """The keys with every variable outside `positions` at its lowest."""
        kept = np.zeros_like(keys)
        for position in positions:
            kept += self._digit(keys, position) * self._strides[position]
        return kept

    def _digit(self, keys: Array, position: int) -> Array:
        if len(self.fields) > 1:
            keys = keys & self._masks[position]
        above, radix = keys // self._strides[position], self._variables[position].size
        # NumPy's // is far faster than its %, and its & faster again.
        digit: Array = above - above // radix * radix if radix & (radix - 1) else above & radix - 1
        return digit


def distinct(keys: Array) -> tuple[Array, Array]:
    """The sorted distinct keys, and the index among them of each one given."""
    if len(keys) and keys.dtype != object:
        low = keys.min()
        span = int(keys.max() - low) + 1
        if span <= min(_DENSE_RATIO * len(keys), max(4 * len(keys), 2**25)) + 4096:
            offsets = keys - low if low else keys
            present = np.zeros(span, bool)
            present[offsets] = True
            found = np.flatnonzero(present)
            rank = np.empty(span, np.int32)
            rank[found] = np.arange(len(found), dtype=np.int32)
            return found + low, rank.take(offsets)
    found, inverse = np.unique(keys, return_inverse=True)
    return found, inverse.astype(np.int32)


def locate(known: Array, keys: Array) -> tuple[Array, Array]:
    """Where each key stands among sorted ones, and whether it is there at all."""
    if not len(known):
        return np.zeros(len(keys), np.intp), np.zeros(len(keys), bool)
    index = known.searchsorted(keys).clip(max=len(known) - 1)
    return index, known[index] == keys
