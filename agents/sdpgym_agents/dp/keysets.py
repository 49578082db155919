"""Large sets of keys as sparse bitmaps.

Key k is bit k % 64 of word k // 64, and only words with a bit set are held. A key's *rank* is the
number of keys below it, which is its index in any table over the set. So consecutive keys have
consecutive ranks, however sparse the set is elsewhere.
"""

from dataclasses import dataclass

import numpy as np

from sdpgym.model.columns import Array
from sdpgym_agents.dp.keys import locate


def count_bits(bits: Array) -> Array:
    """How many bits of each 64-bit integer are set."""
    return np.bitwise_count(bits.view(np.uint64)).astype(np.int64)


@dataclass(frozen=True)
class KeySet:
    """A fixed set of keys."""

    array: Array
    """Shape (3, words): the sorted words, their bits, and the rank of each one's first key."""

    @classmethod
    def of_bitmap(cls, words: Array, bits: Array) -> "KeySet":
        """The set with these sorted words and their bits."""
        if words.dtype != np.int64 or (np.diff(words) <= 0).any():
            raise ValueError("the words are not sorted integers")
        counts = count_bits(bits)
        return cls(np.stack([words, bits, np.cumsum(counts) - counts]))

    @property
    def size(self) -> int:
        """How many keys it holds."""
        return int((self.array[2, -1:] + count_bits(self.array[1, -1:])).sum())

    def locate(self, keys: Array) -> tuple[Array, Array]:
        """The rank of each key, and whether it is in the set at all."""
        index, found = locate(self.array[0], keys >> 6)
        if not found.any():
            return index, found
        bits, bit = self.array[1, index], 1 << (keys & 63)
        return self.array[2, index] + count_bits(bits & (bit - 1)), found & (bits & bit != 0)

    def members(self) -> Array:
        """All the keys, in order."""
        marks = np.unpackbits(self.array[1].astype("<i8").view(np.uint8), bitorder="little")
        places = np.flatnonzero(marks)
        keys: Array = self.array[0, places >> 6] << 6 | places & 63
        return keys

    def blocks(self, size: int) -> list[tuple[slice, slice]]:
        """Parts with about `size` keys each: the range of their words, and of their ranks."""
        ranks = self.array[2]
        cuts = np.unique(ranks.searchsorted(np.arange(0, self.size, size), side="right") - 1)
        words, firsts = [*cuts.tolist(), len(ranks)], [*ranks[cuts].tolist(), self.size]
        return [(slice(*words[i : i + 2]), slice(*firsts[i : i + 2])) for i in range(len(cuts))]
