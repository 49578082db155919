"""Uniform numbers that depend on a seed, an episode and a position, and on nothing else.

The generator is SplitMix64 (Steele, Lea and Flood, 2014), used as a counter: any number can be
had without those before it. So an episode's noise is the same whatever the actions, and whether
it runs alone or in a batch.
"""

from typing import Literal, TypeAlias

import numpy as np

from sdpgym.model.columns import Array, Column
from sdpgym.model.instances import TEST, TUNING
from sdpgym.model.splitmix import FIRST, MASK, SECOND, STRIDE, mix, mixed_uniforms

Purpose: TypeAlias = Literal["test", "tuning", "training", "v1"]

_SHORT_EPISODE, _BLOCK = 8, 128  # a block costs as much as several single positions
_MOST_EPISODES = 2**24
# Test seeds lie above any that is typed or drawn as a signed 64-bit number, and none is round.
_FIRST_SEEDS = {"v1": 0, "tuning": 2**62, "training": 2**63, "test": 3 * 2**62 + 0x9E3779B9}


def episode_seeds(purpose: Purpose, seed: int, count: int) -> Array:
    """The env seeds of `count` episodes. No two purposes or seeds share any.

    Args:
        purpose: What the episodes are for. "v1" gives 0, 1, 2 and so on, which are the test
            episodes of the suites of that version and of results in format 1.
        seed: Chooses one list of episodes among those for the purpose.
        count: How many episodes.
    """
    return np.arange(count, dtype=np.uint64) + np.uint64(_FIRST_SEEDS[purpose] + (seed << 32))


def split_of_seed(seed: Column) -> Column:
    """What a seed's first episode is for, as `InstanceDistribution.start_in` takes it.

    Args:
        seed: An int, or an array of uint64. Only one that `episode_seeds` lists for tuning or
            testing is not for training.
    """

    def is_listed(purpose: Purpose) -> Column:
        offset = seed - _FIRST_SEEDS[purpose]
        return (offset >> 62 == 0) & (offset & 2**32 - 1 < _MOST_EPISODES)

    return TUNING * is_listed("tuning") + TEST * is_listed("test")


def seed_key(seed: Column) -> Column:
    """The key of a seed: an int, or an array of uint64."""
    return mix(seed + STRIDE)


def episode_key(key: Column, episode: Column) -> Column:
    """The key of the nth episode after seeding."""
    return mix(key + episode * STRIDE)


def uniforms(key: int, position: int, count: int) -> list[float]:
    """An episode's numbers in (0, 1) at one position: 0 for the start, t + 1 for period t."""
    key += position * count * STRIDE
    numbers = []
    for _ in range(count):  # `mix`, written out to spare a single env the calls
        z = key & MASK
        z = (z ^ z >> 30) * FIRST & MASK
        z = (z ^ z >> 27) * SECOND & MASK
        numbers.append((((z ^ z >> 31) >> 12) + 0.5) * 2.0**-52)
        key += STRIDE
    return numbers


class EpisodeStream:
    """`uniforms` for one episode. Once that has proved long, they are made in blocks.

    Args:
        key: The episode's key.
        count: How many numbers there are at each position.
        last: The last position that the episode is expected to reach.
    """

    __slots__ = ("_block", "_count", "_first", "_key", "_last")

    def __init__(self, key: int, count: int, last: int) -> None:
        self._key, self._count, self._last = key, count, last
        self._first = 0
        self._block: list[list[float]] = []

    def at(self, position: int) -> list[float]:
        """The numbers at a position, which is not before the one last asked for."""
        if position - self._first >= len(self._block):
            if not _SHORT_EPISODE <= position <= self._last - _SHORT_EPISODE:
                return uniforms(self._key, position, self._count)
            positions = np.arange(position, min(position + _BLOCK, self._last + 1))
            block = batch_uniforms(np.array([self._key], np.uint64), positions, self._count)
            self._first, self._block = position, block.T.tolist()
        return self._block[position - self._first]


def batch_uniforms(keys: Array, positions: Column, count: int) -> Array:
    """`uniforms` for many episodes, with shape (count, episodes)."""
    first = np.asarray(positions).astype(np.uint64) * np.uint64(count)
    counters = np.arange(count, dtype=np.uint64)[:, None] + first
    return mixed_uniforms(keys + counters * STRIDE)
