"""The default cut selection."""

import numpy as np

from sdpgym.model.columns import Array


def level_one(cuts: Array, points: Array, highest: Array) -> Array:
    """Keep each cut that is the highest at a point (de Matos, Philpott and Finardi, 2015)."""
    kept = np.zeros(len(cuts) + 1, bool)  # the last entry answers for a point without a cut, -1
    kept[highest] = True
    return kept[:-1]
