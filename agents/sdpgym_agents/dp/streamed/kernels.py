"""The compiled loops. They know no model, so they are compiled once and cached.

A *hash table* holds a set of keys (see `keysets`) by open addressing. It is an int64 array of
shape (a power of two, 3), at most half full. A row has a word plus one, or 0 if it is free, then
the word's bits, then the rank of its first key.

A chance step reads the bits of a key under its `mask`, which are the key's *case*, and replaces
them by a *result*. Results with consecutive keys form a *run*, whose values are then adjacent in
memory. With c for the rank of a case and r for the number of a run, the step's table is

    costs[c]                   the expected cost
    firsts[c]:firsts[c + 1]    the runs
    results[r]                 the first result of a run
    starts[r]:starts[r + 1]    its entries in `probabilities`

A negative key stands for no state: it is worth 0 and leads nowhere.
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from sdpgym.lp.compiling import large_routine, step
from sdpgym.model.columns import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing
_RECENT_BITS = 12
_signed: Any = np.int64  # also keeps numba from compiling a step once more for a constant argument
_unsigned = np.uint64  # such an index needs no test for being negative, so its loop is vectorised


@intrinsic
def _population_count(context: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


_count_bits: Any = _population_count  # numba supplies the first argument


@step
def _hash(word: int, bits: int) -> int:
    slot: int = _signed((_unsigned(word) * _GOLDEN) >> _unsigned(64 - bits))
    return slot


@step
def _slot(table: Array, word: int) -> int:
    """The row that holds a word, or the free one where it belongs."""
    last = len(table) - 1
    slot = _hash(word, _count_bits(last))
    while table[_unsigned(slot), 0] != word + 1 and table[_unsigned(slot), 0] != 0:
        slot = (slot + 1) & last
    return slot


@step
def _rank(table: Array, key: int) -> int:
    """The rank of a key, or -1 if the set lacks it."""
    slot, bit = _unsigned(_slot(table, key >> 6)), 1 << (key & 63)
    bits = table[slot, 1]
    rank: int = table[slot, 2] + _count_bits(bits & (bit - 1))
    return rank if bits & bit else -1


@step
def _width(keys: Array, first: int, mask: int) -> int:
    """How many keys from `first` on are consecutive and of one case. So are their results."""
    key, width = keys[first], 1
    while (
        first + width < len(keys)
        and keys[_unsigned(first + width)] == key + width
        and (key + width) & mask == key & mask
    ):
        width += 1
    return width


@step
def _dot(weights: Array, start: int, end: int, values: Array, rank: int) -> float:
    """The product of `weights[start:end]` and as many values from `rank` on.

    Runs are too short for the compiler's own vector loop, so this keeps four sums itself.
    """
    a = b = c = d = 0.0
    while start + 4 <= end:
        a += weights[_unsigned(start)] * values[_unsigned(rank)]
        b += weights[_unsigned(start + 1)] * values[_unsigned(rank + 1)]
        c += weights[_unsigned(start + 2)] * values[_unsigned(rank + 2)]
        d += weights[_unsigned(start + 3)] * values[_unsigned(rank + 3)]
        start, rank = start + 4, rank + 4
    if start + 2 <= end:
        a += weights[_unsigned(start)] * values[_unsigned(rank)]
        b += weights[_unsigned(start + 1)] * values[_unsigned(rank + 1)]
        start, rank = start + 2, rank + 2
    if start < end:
        c += weights[_unsigned(start)] * values[_unsigned(rank)]
    return (a + c) + (b + d)


@step
def _fill(out: Array, first: int, width: int, value: float) -> None:
    for lane in range(width):
        out[_unsigned(first + lane)] = value


@step
def _add_run(
    weights: Array,
    start: int,
    end: int,
    values: Array,
    rank: int,
    factor: float,
    out: Array,
    first: int,
    width: int,
) -> None:
    """Add a multiple of `_dot` to `width` entries of `out`, each from one rank further on."""
    for k in range(end - start):
        weight = factor * weights[_unsigned(start + k)]
        for lane in range(width):
            out[_unsigned(first + lane)] += weight * values[_unsigned(rank + k + lane)]


@large_routine
def insert(table: Array, words: Array, bits: Array, slots: Array) -> tuple[int, int]:
    """Add keys to a hash table, and note each word's row in `slots`. Counts new words and keys."""
    new_words = new_keys = 0
    for index in range(len(words)):
        slot = slots[index] = _slot(table, words[index])
        new_words += table[slot, 0] == 0
        new_keys += _count_bits(bits[index] & ~table[slot, 1])
        table[slot, 0] = words[index] + 1
        table[slot, 1] |= bits[index]
    return new_words, new_keys


@large_routine
def unpack(words: Array, bits: Array, keys: Array) -> None:
    """Write out the keys of a bitmap."""
    count = 0
    for index in range(len(words)):
        left = bits[index]
        while left:
            keys[_unsigned(count)] = words[index] << 6 | _count_bits(~left & (left - 1))
            left &= left - 1
            count += 1


@large_routine
def successors(
    keys: Array,
    mask: int,
    cases: Array,
    firsts: Array,
    results: Array,
    starts: Array,
    recent: Array,
    words: Array,
    bits: Array,
) -> int:
    """Write the keys to which a chance step leads as a bitmap, in which a word may be repeated.

    Keys whose case is not among `cases` are passed over. `recent` remembers where words were
    written. Returns how many words there are, or -1 if they do not fit.
    """
    count, index = 0, _signed(0)
    while index < len(keys):
        key = keys[index]
        if key < 0 or (index and key == keys[index - 1]):
            index += 1
            continue
        width, case = _width(keys, index, mask), _rank(cases, key & mask)
        index += width
        if case < 0:
            continue
        for run in range(firsts[case], firsts[case + 1]):
            low = (key & ~mask) + results[run]
            high = low + starts[run + 1] - starts[run] + width - 2
            for word in range(low >> 6, (high >> 6) + 1):
                below = low & 63 if word == low >> 6 else 0
                above = high & 63 if word == high >> 6 else 63
                memo = _hash(word, _signed(_RECENT_BITS))
                if recent[memo] >= count or words[recent[memo]] != word:
                    if count == len(words):
                        return -1
                    words[count], bits[count], recent[memo] = word, 0, count
                    count += 1
                bits[recent[memo]] |= (-1 << below) & ~(-2 << above)
    return count


@large_routine
def expect(
    keys: Array,
    mask: int,
    cases: Array,
    firsts: Array,
    results: Array,
    starts: Array,
    probabilities: Array,
    costs: Array,
    targets: Array,
    values: Array,
    discount: float,
    out: Array,
) -> bool:
    """Write each key's expected cost of a chance step, plus the discounted value of its results.

    `values` are by rank in the hash table `targets`. Returns whether every key was found.
    """
    index, own, case = _signed(0), -1, -1
    while index < len(keys):
        key = keys[_unsigned(index)]
        if key < 0 or (index and key == keys[_unsigned(index - 1)]):
            out[index] = 0.0 if key < 0 else out[index - 1]
            index += 1
            continue
        if key & mask != own:
            own, case = key & mask, _rank(cases, key & mask)
            if case < 0:
                return False
        width, total = _width(keys, index, mask), 0.0
        if width > 1:
            _fill(out, index, width, costs[case])
        for run in range(firsts[_unsigned(case)], firsts[_unsigned(case + 1)]):
            rank = _rank(targets, key - own + results[_unsigned(run)])
            start, end = starts[_unsigned(run)], starts[_unsigned(run + 1)]
            if rank < 0 or rank + end - start + width - 1 > len(values):
                return False
            if width == 1:
                total += _dot(probabilities, start, end, values, rank)
            else:
                _add_run(probabilities, start, end, values, rank, discount, out, index, width)
        if width == 1:
            out[_unsigned(index)] = costs[_unsigned(case)] + discount * total
        index += width
    return True


@large_routine
def minimise(action_values: Array, starts: Array, tie: float, values: Array, best: Array) -> None:
    """Write the least entry of each range `starts[i]:starts[i + 1]`, and the first that ties."""
    for state in range(len(values)):
        choice = starts[state]
        least = action_values[choice]
        for other in range(choice + 1, starts[state + 1]):
            least = min(least, action_values[_unsigned(other)])
        while action_values[_unsigned(choice)] > least + tie * abs(least):
            choice += 1
        values[state], best[state] = least, choice


def new_recent() -> Array:
    """The scratch space of `successors`."""
    return np.zeros(2**_RECENT_BITS, np.int64)


def compile_all() -> None:
    """Call each routine on no keys, which compiles it or loads it from the cache."""
    none, table, reals = np.zeros(0, np.int64), np.zeros((2, 3), np.int64), np.zeros(0)
    insert(table, none, none, none)
    unpack(none, none, none)
    successors(none, 0, table, none, none, none, none, none, none)
    expect(none, 0, table, none, none, none, reals, reals, table, reals, 1.0, reals)
    minimise(reals, none, 0.0, reals, none)
