"""The mixing function of SplitMix64 (Steele, Lea and Flood, 2014), which serves as a hash."""

import numpy as np

from sdpgym.model.columns import Array, Column

MASK = 2**64 - 1
STRIDE = 0x9E3779B97F4A7C15
FIRST, SECOND = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB


def mix(z: Column) -> Column:
    """Scramble an int, or each entry of an array of uint64."""
    if type(z) is int:
        z &= MASK
        z = (z ^ z >> 30) * FIRST & MASK
        z = (z ^ z >> 27) * SECOND & MASK
        return z ^ z >> 31
    z = z ^ z >> 30  # a new array; uint64 wraps by itself
    z *= FIRST
    z ^= z >> 27
    z *= SECOND
    z ^= z >> 31
    return z


def mixed_uniforms(counters: Array) -> Array:
    """A number in (0, 1) for each entry of an array of uint64."""
    return ((mix(counters) >> 12).view(np.int64) + 0.5) * 2.0**-52  # type: ignore[no-any-return]
