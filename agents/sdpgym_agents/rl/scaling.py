"""Observations in the form that a network learns from."""

import numpy as np

from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem

CLIP = 10.0
_SUREST = 1e-4
_MOST_CATEGORIES = 128


class Scaler:
    """Standardises each feature, and adds a one-hot code for each categorical one.

    One that runs from 0 to 1 is also given as log odds, since beliefs differ most near the ends.
    """

    def __init__(self, problem: Problem) -> None:
        features = problem.features
        labels = [
            (index, feature.low + offset)
            for index, feature in enumerate(features)
            if feature.categorical and feature.size <= _MOST_CATEGORIES
            for offset in range(feature.size)
        ]
        self._sources = np.array([index for index, _ in labels], np.intp)
        self._labels = np.array([label for _, label in labels], np.float32)
        self._shares = [
            index
            for index, f in enumerate(features)
            if (f.low, f.high, f.categorical) == (0, 1, False)
        ]
        self.size = len(features) + len(labels) + len(self._shares)
        self.count = 0.0
        self.mean = np.zeros(len(features))
        self.variance = np.ones(len(features))

    def update(self, observations: Array) -> None:
        """Add a batch to the running mean and variance."""
        self.count += len(observations)
        share = len(observations) / self.count
        shift = observations.mean(axis=0, dtype=float) - self.mean
        self.mean = self.mean + share * shift
        within = share * observations.var(axis=0, dtype=float)
        self.variance = (1 - share) * (self.variance + share * shift**2) + within

    def __call__(self, observations: Array) -> Array:
        """The network's input for each row."""
        standard = ((observations - self.mean) / np.sqrt(self.variance + 1e-8)).clip(-CLIP, CLIP)
        codes = observations[:, self._sources] == self._labels
        shares = observations[:, self._shares].clip(_SUREST, 1 - _SUREST)
        return np.concatenate(
            [standard, codes, np.log(shares / (1 - shares)) / 2], axis=1, dtype=np.float32
        )

    def export(self) -> dict[str, Array]:
        """The statistics as arrays."""
        return {"count": np.array(self.count), "mean": self.mean, "variance": self.variance}

    def restore(self, arrays: dict[str, Array]) -> None:
        """The inverse of `export`."""
        self.count = float(arrays["count"])
        self.mean = arrays["mean"].reshape(self.mean.shape)
        self.variance = arrays["variance"].reshape(self.mean.shape)
