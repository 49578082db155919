"""How well each part of the state space is known."""

import numpy as np

from sdpgym.model.columns import Array


class Saturation:
    """A level for each cell of a grid, held in a hash table. The lower, the better known.

    `epsilon` is a cell's width, as a share of each state's range.
    """

    def __init__(self, box: Array, epsilon: float, top: int) -> None:
        self._low, self._top = box[0], top
        self._widths = np.where(box[1] > box[0], epsilon * (box[1] - box[0]), 1.0)
        self._levels: dict[int, int] = {}
        # Products wrap around at 2^64, which makes their sum a hash of the cell.
        self._mixers = np.random.default_rng(0).integers(2**62, size=box.shape[1]) * 2 + 1

    def _cells(self, states: Array) -> list[int]:
        indices = ((states - self._low) / self._widths).astype(np.int64)
        return (indices @ self._mixers).tolist()  # type: ignore[no-any-return]

    def __call__(self, states: Array) -> Array:
        """The level of each row."""
        return np.array([self._levels.get(cell, self._top) for cell in self._cells(states)])

    def lower(self, states: Array, levels: list[int]) -> None:
        """Bring each row's cell down to a level, unless it is there already."""
        for cell, level in set(zip(self._cells(states), levels, strict=True)):
            self._levels[cell] = min(level, self._levels.get(cell, self._top))

    def clear(self) -> None:
        """Put every cell back at the top."""
        self._levels.clear()
