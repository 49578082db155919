"""A small ReLU network in NumPy, and the inputs that it is given. Acting needs no torch."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from sdpgym.model.columns import Array
from sdpgym.model.problem import Variable

_MOST_CATEGORIES = 128
_SUREST = 1e-4


class Standardisation(NamedTuple):
    """The centre and the spread of each of a network's inputs, or of its outputs."""

    mean: Array
    scale: Array


@dataclass(frozen=True)
class ReluNetwork:
    """A multilayer perceptron whose inputs and outputs are in the problem's own units."""

    weights: tuple[Array, ...]
    """For each layer, a float32 array of shape (inputs, outputs)."""
    biases: tuple[Array, ...]

    @classmethod
    def constant(cls, inputs: int, hidden: Sequence[int], outputs: Array) -> Self:
        """The network of a given shape that always gives `outputs`. All its weights are 0."""
        shapes = itertools.pairwise([inputs, *hidden, len(outputs)])
        biases = *(np.zeros(width, np.float32) for width in hidden), outputs.astype(np.float32)
        return cls(tuple(np.zeros(shape, np.float32) for shape in shapes), biases)

    def __call__(self, inputs: Array) -> Array:
        """The outputs for each row, in the precision of the inputs."""
        values = inputs
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            values = (np.maximum(values, 0, out=values) if layer else values) @ weight
            values += bias
        return values

    def is_finite(self) -> bool:
        """Whether no weight is infinite or NaN."""
        return all(np.isfinite(array).all() for array in (*self.weights, *self.biases))

    def export(self, name: str) -> dict[str, Array]:
        """The arrays, under keys that begin with `name`."""
        weights = {f"{name}.weight_{k}": weight for k, weight in enumerate(self.weights)}
        return weights | {f"{name}.bias_{k}": bias for k, bias in enumerate(self.biases)}

    def restored(self, name: str, arrays: dict[str, Array]) -> Self:
        """A network of this one's shape, from what `export` gave."""

        def read(kind: str, like: tuple[Array, ...]) -> tuple[Array, ...]:
            stored = (arrays[f"{name}.{kind}_{k}"].reshape(a.shape) for k, a in enumerate(like))
            return tuple(array.astype(np.float32, casting="equiv") for array in stored)

        network = type(self)(read("weight", self.weights), read("bias", self.biases))
        if not network.is_finite():
            raise ValueError("a weight is not finite")
        return network


class InputCode:
    """Turns observations into inputs: each feature, then a one-hot code of each categorical one.

    A feature that runs from 0 to 1 is also given as log odds, since beliefs differ most near the
    ends.

    Args:
        features: The entries of an observation.
    """

    def __init__(self, features: Sequence[Variable]) -> None:
        self._features = features
        coded = [k for k, f in enumerate(features) if f.categorical and f.size <= _MOST_CATEGORIES]
        sizes = [features[k].size for k in coded]
        starts = len(features) + np.cumsum([0, *sizes])
        self._codes = [(k, features[k], start) for k, start in zip(coded, starts, strict=False)]
        self._shares = [
            k for k, f in enumerate(features) if (f.low, f.high, f.categorical) == (0, 1, False)
        ]
        self._first_share = int(starts[-1])
        self.size = self._first_share + len(self._shares)

    def __call__(self, observations: Array, dtype: Any = np.float32) -> Array:
        """The network's inputs for each row."""
        if self.size == len(self._features):
            return np.asarray(observations, dtype)
        inputs, rows = np.zeros((len(observations), self.size), dtype), np.arange(len(observations))
        inputs[:, : len(self._features)] = observations
        for k, feature, start in self._codes:
            label = (observations[:, k] - feature.low).astype(np.intp).clip(0, feature.size - 1)
            inputs[rows, start + label] = 1
        if self._shares:
            shares = observations[:, self._shares].clip(_SUREST, 1 - _SUREST)
            inputs[:, self._first_share :] = np.log(shares / (1 - shares))
        return inputs

    def standardisation(self, inputs: Array) -> Standardisation:
        """That of a sample of inputs. One that hardly varies is not blown up."""
        least = np.ones(self.size)
        least[: len(self._features)] = [min(f.high - f.low or 1, 1) / 2 for f in self._features]
        spread = inputs.std(axis=0, dtype=float)
        return Standardisation(inputs.mean(axis=0, dtype=float), np.maximum(spread, least))
