"""States as single integers, so that sets of them are sorted arrays."""

from collections.abc import Iterable
from itertools import accumulate
from operator import mul

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns
from sdpgym.model.dynamic import DynamicProgram

_DENSE_RATIO = 24  # up to this many possible keys for each one given, marking beats sorting


class Keys:
    """A mixed-radix code over a problem's variables, with the pending ones as its top digits."""

    def __init__(self, problem: DynamicProgram) -> None:
        self._name = problem.name
        self._variables = (*problem.variables, *problem.pending)
        self._strides = [1, *accumulate((v.size for v in self._variables), mul)]
        self.state = range(len(problem.variables))
        """The positions of the variables that a decision sees."""
        self.all = range(len(self._variables))
        # Python's integers are slow, but a sampling agent needs few and they never overflow.
        self.dtype = np.dtype(np.int64 if self._strides[-1] < 2**63 else object)

    def encode(self, columns: Columns, positions: Iterable[int], shape: tuple[int, ...]) -> Array:
        """The keys of states with these values at these positions, and the lowest elsewhere."""
        keys = np.zeros(shape, self.dtype)
        for position, column in zip(positions, columns, strict=True):
            keys += self._digits(position, column) * self._strides[position]
        return keys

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
        return [
            self._digit(keys, position).astype(np.int64, copy=False)
            + int(self._variables[position].low)
            for position in positions
        ]

    def keep(self, keys: Array, positions: Iterable[int]) -> Array:
        """The keys with every variable outside `positions` at its lowest."""
        kept = np.zeros_like(keys)
        for position in positions:
            kept += self._digit(keys, position) * self._strides[position]
        return kept

    def _digit(self, keys: Array, position: int) -> Array:
        above = keys // self._strides[position]
        size = self._variables[position].size
        digit: Array = above - above // size * size  # NumPy's // is far faster than its %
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
