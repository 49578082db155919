"""The cuts of one cost-to-go."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sdpgym.lp.program import Cuts
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph

Selection: TypeAlias = Callable[[Array, Array, Array], Array] | None


class Pool:
    """Cuts in one or more groups, and the trial points at which they were made.

    Args:
        graph: The graph whose states make a point.
        weights: How many weights of a `Saddle` follow the states in a point.
        groups: 1 for single cuts, or the number of outcomes for multiple ones.
        selection: The cut selection, or None to keep every cut.
        most_points: How many of the latest trial points are remembered.
    """

    def __init__(
        self, graph: PolicyGraph, weights: int, groups: int, selection: Selection, most_points: int
    ) -> None:
        self.lower_bound = 0.0
        """A value below which the cost-to-go never falls."""
        self.adopted = False
        """Whether it holds cuts from elsewhere. Those have no points, so none is ever dropped."""
        self._states, self._cost_unit = len(graph.initial), graph.cost_unit
        self._selection, self._most_points = selection, most_points
        linked = self._states + weights
        self._planes = np.zeros((groups, linked + 1, 0))
        self._counts = np.zeros(groups, np.int64)
        self._points = np.zeros((linked, 0))
        self._tops = np.zeros((groups, 0))
        self._best = np.zeros((groups, 0), np.int32)
        self._seen = np.zeros(1, np.int64)

    @property
    def selection(self) -> Selection:
        """The cut selection that is in force."""
        return None if self.adopted else self._selection

    @property
    def points(self) -> Array:
        """The trial points that are remembered, a row for each, the latest first."""
        seen, room = int(self._seen[0]), max(self._points.shape[1], 1)
        return self._points.T[(seen - 1 - np.arange(min(seen, room))) % room]

    def cuts(self) -> Cuts:
        """The cost-to-go, as a solver takes it."""
        groups = len(self._counts) if self._counts[0] else 0
        return Cuts(self._planes[:groups], self._counts[:groups], self.lower_bound)

    def single_cuts(self) -> Array:
        """A row for each cut. Multiple cuts are summed into the highest at each trial point."""
        if len(self._counts) == 1:
            return self._planes[0, :, : self._counts[0]].T
        highest = self._best[:, None, : self._seen[0]]
        return np.unique(np.take_along_axis(self._planes, highest, 2).sum(axis=0).T, axis=0)

    def heights(self, states: Array) -> Array:
        """The cost-to-go at each row of states."""
        planes, counts, least = self.cuts()
        tops = [
            (states @ group[:-1, :count] + group[-1, :count]).max(axis=1)
            for group, count in zip(planes, counts, strict=True)
        ]
        return np.maximum(np.sum(tops, axis=0), least) if tops else np.full(len(states), least)

    def add(self, states: Array, weights: Array, cuts: Array) -> float:
        """Take the cuts that raise the cost-to-go at their own trial points, and then select.

        Args:
            states: A row for each trial point.
            weights: A row of `Saddle.weights` for each, if the pool has any.
            cuts: Shape (points, groups, states + 1).

        Returns:
            The most by which the cost-to-go rose.
        """
        from sdpgym_agents.sddp.cuts.upkeep import keep_only, take_in  # loads numba

        if len(self._points) > self._states:
            states = np.hstack([states, weights])
            cuts = np.concatenate([cuts[..., :-1], -weights[:, None], cuts[..., -1:]], axis=2)
        arrays = self.arrays(len(states))
        offer = np.ascontiguousarray(states), np.ascontiguousarray(cuts)
        gain = take_in(arrays, *offer, self._states, self.lower_bound, self._cost_unit)
        if gain and self.selection:
            held = self._seen[0]
            for group, count in enumerate(self._counts.tolist()):
                planes, points = self._planes[group, :, :count].T, self._points[:, :held].T
                kept = self.selection(planes, points, self._best[group, :held])
                keep_only(arrays, group, kept, self._states)
        return gain

    def adopt(self, planes: Array) -> None:
        """Take rows of cuts as they are, into a pool of one group."""
        self.arrays(len(planes))
        self._planes[0, :, self._counts[0] :][:, : len(planes)] = planes.T
        self._counts[0] += len(planes)
        self.adopted |= len(planes) > 0

    def arrays(self, more: int) -> tuple[Any, ...]:
        """The pool as `upkeep` takes it, with room for so many more cuts and points."""
        needed = int(self._counts.max()) + more
        if needed > self._planes.shape[2]:
            self._planes = _widened(self._planes, needed + needed // 4)
        needed = min(int(self._seen[0]) + more, self._most_points)
        if needed > self._points.shape[1]:
            room = min(2 * needed, self._most_points)
            arrays = self._points, self._tops, self._best
            self._points, self._tops, self._best = (_widened(array, room) for array in arrays)
        return self._planes, self._counts, self._points, self._tops, self._best, self._seen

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
            "floor": np.array(self.lower_bound),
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
        self._seen[0], self.lower_bound = seen, float(arrays["floor"])
        for name in "planes", "counts", "points", "tops", "best":
            own = getattr(self, f"_{name}")
            setattr(self, f"_{name}", np.array(arrays[name], own.dtype, order="C"))


def _widened(array: Array, width: int) -> Array:
    wider = np.zeros((*array.shape[:-1], width), array.dtype)
    wider[..., : array.shape[-1]] = array
    return wider
