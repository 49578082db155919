"""The cuts of one cost-to-go, with the selection of those that matter."""

import numpy as np

from sdpgym.lp.program import Cuts
from sdpgym.model.columns import Array


class Pool:
    """Cuts in one or more groups, and the trial points at which they were made.

    With selection, a cut is kept only while it is the highest at some trial point (level one
    dominance; de Matos, Philpott and Finardi, 2015). Only the latest points are remembered.
    """

    def __init__(
        self, states: int, linked: int, groups: int, select: bool, most_points: int
    ) -> None:
        self._most_points = most_points
        self.floor = 0.0
        self.adopted = False
        """Whether it holds cuts from elsewhere. Those have no points, so none is ever dropped."""
        self._states, self._select = states, select
        self._planes = np.zeros((groups, linked + 1, 0))
        self._counts = np.zeros(groups, np.int64)
        self._points = np.zeros((linked, 0))
        self._tops = np.zeros((groups, 0))
        self._best = np.zeros((groups, 0), np.int32)
        self._seen = np.zeros(1, np.int64)

    @property
    def points(self) -> Array:
        """The trial points that are remembered, a row for each, the latest first."""
        seen, room = int(self._seen[0]), max(self._points.shape[1], 1)
        return self._points.T[(seen - 1 - np.arange(min(seen, room))) % room]

    def cuts(self) -> Cuts:
        """The cost-to-go, as a solver takes it."""
        groups = len(self._counts) if self._counts[0] else 0
        return Cuts(self._planes[:groups], self._counts[:groups], self.floor)

    def heights(self, states: Array) -> Array:
        """The cost-to-go at each row of states."""
        planes, counts, floor = self.cuts()
        tops = [
            (states @ group[:-1, :count] + group[-1, :count]).max(axis=1)
            for group, count in zip(planes, counts, strict=True)
        ]
        return np.maximum(np.sum(tops, axis=0), floor) if tops else np.full(len(states), floor)

    def add(self, points: Array, planes: Array, cost_unit: float) -> tuple[float, bool]:
        """Offer a cut for each point and group. A point is a state, and a belief if there is one.

        Returns the most by which the cost-to-go rose, and whether a cut was down to the floor.
        """
        from sdpgym_agents.sddp.selection import take_in  # loads numba

        self._make_room(len(points))
        return take_in(
            (self._planes, self._counts, self._points, self._tops, self._best, self._seen),
            np.ascontiguousarray(points),
            np.ascontiguousarray(planes),
            self._states,
            self.floor,
            cost_unit,
            self._select and not self.adopted,
        )

    def adopt(self, planes: Array) -> None:
        """Take rows of cuts as they are, into a pool of one group."""
        self._make_room(len(planes))
        self._planes[0, :, self._counts[0] :][:, : len(planes)] = planes.T
        self._counts[0] += len(planes)
        self.adopted |= len(planes) > 0

    def _make_room(self, more: int) -> None:
        needed = int(self._counts.max()) + more
        if needed > self._planes.shape[2]:
            self._planes = _widened(self._planes, needed + needed // 4)
        needed = min(int(self._seen[0]) + more, self._most_points)
        if needed > self._points.shape[1]:
            room = min(2 * needed, self._most_points)
            self._points, self._tops, self._best = (
                _widened(array, room) for array in (self._points, self._tops, self._best)
            )

    def export(self) -> dict[str, Array]:
        """All that `restore` needs."""
        held = min(int(self._seen[0]), self._most_points)
        return {
            "planes": self._planes[:, :, : self._counts.max()],
            "counts": self._counts,
            "points": self._points[:, :held],
            "tops": self._tops[:, :held],
            "best": self._best[:, :held],
            "seen": np.append(self._seen, self.adopted),
        }

    def restore(self, arrays: dict[str, Array]) -> None:
        """The inverse of `export`. Compiled code trusts these arrays, so they are checked here."""
        planes, counts, best = arrays["planes"], arrays["counts"], arrays["best"]
        seen, adopted = arrays["seen"].tolist()
        held, self.adopted = min(int(seen), self._most_points), bool(adopted)
        shapes = [arrays[name].shape for name in ("counts", "points", "tops", "best")]
        groups, linked = len(self._counts), len(self._points)
        if not (
            shapes == [(groups,), (linked, held), (groups, held), (groups, held)]
            and planes.shape == (groups, linked + 1, counts.max())
            and counts.min() >= min(counts.max(), 1)
            and ((best >= -1) & (best < counts[:, None])).all()
            and np.isfinite(planes).all()
        ):
            raise ValueError("cuts that do not fit the graph")
        self._seen[0] = seen
        for name in "planes", "counts", "points", "tops", "best":
            own = getattr(self, f"_{name}")
            setattr(self, f"_{name}", np.array(arrays[name], own.dtype, order="C"))


def _widened(array: Array, width: int) -> Array:
    wider = np.zeros((*array.shape[:-1], width), array.dtype)
    wider[..., : array.shape[-1]] = array
    return wider
