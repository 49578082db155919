"""What the parts of a streamed solve share: the key code, the storage, and the threads."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from sdpgym.model.columns import Array
from sdpgym_agents.dp.keysets import KeySet, count_bits
from sdpgym_agents.dp.listing import Lister
from sdpgym_agents.dp.streamed import kernels
from sdpgym_agents.dp.streamed.layout import usual_choices
from sdpgym_agents.dp.streamed.storage import Storage
from sdpgym_agents.dp.streamed.workers import Answer, Block, keep_freed_memory, map_blocks

_MOST_STATES, _LONGEST_SLICE = 2**14, 2**16  # so that a block's columns stay in the cache
Span = tuple[slice, slice]
"""A block of a `KeySet`: the range of its words, and of its ranks."""


class SweepContext:
    """The means of a sweep.

    Args:
        lister: Calls the model, with keys from `choose_keys`, and holds the deadline.
        storage: Holds every array whose size grows with the model.
        threads: How many blocks are worked on at once.
        block: How many choices, outcomes or keys a thread takes at a time.
    """

    def __init__(self, lister: Lister, storage: Storage, threads: int, block: int) -> None:
        self.lister, self.storage, self.threads, self.block = lister, storage, threads, block
        self.problem, self.keys = lister.problem, lister.keys
        choices = usual_choices(self.problem, lister.deadline)
        self.states_a_block = min(max(int(block / choices), 1), _MOST_STATES)
        """How many states have about a block of choices."""
        keep_freed_memory(128 * block)

    def map(self, function: Callable[[Block], Answer], blocks: Sequence[Block]) -> list[Answer]:
        """The function's answer for each block, from all threads, unless the time runs out."""
        return map_blocks(function, blocks, self.threads, self.lister.deadline)

    def slices(self, size: int) -> list[slice]:
        """A range of indices in blocks."""
        length = min(self.block, _LONGEST_SLICE)
        return [slice(first, first + length) for first in range(0, size, length)]

    def hash_table(self, keys: KeySet) -> Array:
        """The hash table in which the kernels find the ranks of a set's keys."""
        table = self.storage.zeros(_table_shape(keys.array.shape[1]), np.int64)
        for part in self.slices(keys.array.shape[1]):
            self.lister.deadline.check()
            _fill(table, *keys.array[:, part])
        return table


def members(keys: KeySet, span: Span) -> Array:
    """The keys in a block of a set."""
    words, ranks = span
    found = np.empty(ranks.stop - ranks.start, np.int64)
    kernels.unpack(keys.array[0, words], keys.array[1, words], found)
    return found


def small_hash_table(keys: Array) -> Array:
    """The hash table of a few sorted keys, in working memory."""
    words, firsts = np.unique(keys >> 6, return_index=True)
    table = np.zeros(_table_shape(len(words)), np.int64)
    _fill(table, words, np.bitwise_or.reduceat(1 << (keys & 63), firsts), firsts)
    return table


def _table_shape(words: int) -> tuple[int, int]:
    return 2 << max(words - 1, 0).bit_length(), 3


def _fill(table: Array, words: Array, bits: Array, thirds: Array) -> None:
    slots = np.empty(len(words), np.int64)
    kernels.insert(table, words, np.ascontiguousarray(bits), slots)
    table[slots, 2] = thirds


class GrowingSet:
    """A set of keys to which threads add.

    It is a hash table whose third column holds the bits that `take_new` has handed out.
    """

    def __init__(self, context: SweepContext) -> None:
        self._context, self._lock = context, threading.Lock()
        self._table = context.storage.zeros(_table_shape(32), np.int64)
        self._words = 0
        self.size = 0

    def add(self, words: Array, bits: Array) -> None:
        """Add the keys of a bitmap, in which words may be repeated and in any order."""
        with self._lock:
            while len(words):
                room = len(self._table) // 2 - self._words
                if room < len(self._table) // 64:
                    self._grow()
                    continue
                slots = np.empty(min(room, len(words)), np.int64)
                new_words, new_keys = kernels.insert(self._table, words[:room], bits[:room], slots)
                self._words, self.size = self._words + new_words, self.size + new_keys
                words, bits = words[room:], bits[room:]

    def add_keys(self, keys: Array) -> None:
        """Add some keys."""
        self.add(keys >> 6, 1 << (keys & 63))

    def _grow(self) -> None:
        table = self._context.storage.zeros((2 * len(self._table), 3), np.int64)
        for part in self._context.slices(len(self._table)):
            self._context.lister.deadline.check()
            rows = self._table[part][self._table[part, 0] > 0]
            _fill(table, rows[:, 0] - 1, rows[:, 1], rows[:, 2])
        self._table = table

    def take_new(self) -> KeySet:
        """The keys that have been added since the last call."""
        context, table = self._context, self._table

        def new_words(part: slice) -> Array:
            context.lister.deadline.check()
            words: Array = table[part, 0][table[part, 1] != table[part, 2]] - 1
            return words

        parts = context.slices(len(table))
        ends = np.cumsum([len(new_words(part)) for part in parts]).tolist()
        array = context.storage.zeros((3, ends[-1]), np.int64)
        for part, first, end in zip(parts, [0, *ends], ends, strict=False):
            array[0, first:end] = new_words(part)
        array[0].sort()
        rank = 0
        for part in context.slices(ends[-1]):
            context.lister.deadline.check()
            words, bits, ranks = array[:, part]
            slots = np.empty(len(words), np.int64)
            kernels.insert(table, words, bits, slots)  # no bits yet, so it only finds the rows
            bits[:] = table[slots, 1] & ~table[slots, 2]
            table[slots, 2] = table[slots, 1]
            counts = count_bits(bits)
            ranks[:] = rank + np.cumsum(counts) - counts
            rank += int(counts.sum())
        return KeySet(array)

    def take_all(self) -> KeySet:
        """All the keys."""
        self._table[:, 2] = 0
        return self.take_new()
