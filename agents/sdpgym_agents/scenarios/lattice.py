"""A Markov chain that stands for a process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from sdpgym.checking import PositiveCount, Seed, check
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.processes import MarkovProcess, open_uniforms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Quantiser: TypeAlias = Literal["k-means", "competitive", "robust", "voronoi"]
_NODES, _PATHS, _FRESH_PATHS = 10, 20_000, 2000


@dataclass(frozen=True, eq=False)
class Lattice:
    """For each stage, a few states of the process, and the probabilities of moving between them."""

    values: list[Array]
    """Shape (nodes, entries): the state that each node stands for."""
    centres: list[Array]
    """A state belongs to the node with the nearest of these."""
    transitions: list[Array]
    """Into each stage, from the one before. The first has one row."""
    distances: Array
    """By stage, the root mean square distance of fresh paths from their nodes, memory aside."""

    @classmethod
    def of(
        cls,
        process: MarkovProcess,
        stages: int,
        nodes: int = _NODES,
        paths: int = _PATHS,
        quantiser: Quantiser = "k-means",
        seed: int = 0,
    ) -> "Lattice":
        """Quantise sampled paths stage by stage, and count their moves between the cells.

        A cell that no path visits is dropped, so a stage may have fewer than `nodes`.

        Args:
            process: The Markov process.
            stages: How many stages there are. The first has the process's initial state alone.
            nodes: The nodes of each later stage.
            paths: The size of the sample.
            quantiser: "k-means", "competitive", its averaged form "robust", or "voronoi".
            seed: The seed of the sample.
        """
        return LatticeBuilder(process, stages, nodes, paths, quantiser, seed).finish()

    @property
    def distance(self) -> float:
        """The root mean square of `distances` after the first stage, in the process's units."""
        return float(np.sqrt((self.distances**2).sum() / max(len(self.distances) - 1, 1)))

    def probabilities(self, stage: int) -> Array:
        """The chance of being at each node of a stage.

        Args:
            stage: Counted from 0.
        """
        probabilities = np.ones(1)
        for matrix in self.transitions[: stage + 1]:
            probabilities = probabilities @ matrix
        return probabilities

    def locate(self, stage: int, states: Array) -> Array:
        """The node of each state, whether or not it lies on the lattice.

        Args:
            stage: Counted from 0.
            states: A row for each state of the process.
        """
        from sdpgym_agents.scenarios.quantisers import nearest

        return nearest(np.ascontiguousarray(states), self.centres[stage])

    def plot(self, entry: int = 0) -> "Figure":
        """One entry's nodes by stage, sized by their probabilities, and the likelier moves.

        Args:
            entry: Its position in the process's state.
        """
        from matplotlib.collections import LineCollection
        from matplotlib.figure import Figure

        check_entry(entry, self.values[0].shape[1])
        figure = Figure(figsize=(8, 4), layout="constrained")
        axes = figure.subplots()
        for stage, values in enumerate(self.values):
            axes.scatter(
                0 * values[:, 0] + stage,
                values[:, entry],
                150 * self.probabilities(stage),
                "C0",
                zorder=2,
            )
            if stage:
                flows = self.probabilities(stage - 1)[:, None] * self.transitions[stage]
                moves = np.argwhere(flows > flows.max() / 10)
                ends = [
                    [(stage - 1, self.values[stage - 1][i, entry]), (stage, values[j, entry])]
                    for i, j in moves
                ]
                axes.add_collection(LineCollection(ends, colors="0.7", linewidths=0.5, zorder=1))
        axes.set(xlabel="stage", ylabel=f"entry {entry}", title=f"distance {self.distance:.4g}")
        return figure


class LatticeBuilder:
    """The work of `Lattice.of`, with its arguments, in steps between which it can be left."""

    def __init__(
        self,
        process: MarkovProcess,
        stages: int,
        nodes: int = _NODES,
        paths: int = _PATHS,
        quantiser: Quantiser = "k-means",
        seed: int = 0,
    ) -> None:
        self._process, self._stages = process, check("stages", stages, PositiveCount)
        self._nodes = check("nodes", nodes, PositiveCount)
        self._quantiser = check("quantiser", quantiser, Quantiser)
        self._rng = np.random.default_rng([check("seed", seed, Seed), 1])
        self._cells = np.zeros(check("paths", paths, PositiveCount), int)
        self._states = np.tile(process.initial, (paths + _FRESH_PATHS, 1))
        self._built = [(self._states[:1], self._states[:1], np.ones((1, 1)), 0.0)]

    def finish(self, check_time: Callable[[], None] = lambda: None) -> Lattice:
        """The lattice. `check_time` is called before each stage that is still to be built."""
        while len(self._built) < self._stages:
            check_time()
            self._add_stage(len(self._built))
        values, centres, transitions, distances = map(list, zip(*self._built, strict=True))
        return Lattice(values, centres, transitions, np.array(distances))

    def _add_stage(self, stage: int) -> None:
        from sdpgym_agents.scenarios.quantisers import nearest  # loads numba

        process, before = self._process, self._cells
        uniforms = open_uniforms(self._rng, (len(self._states), process.draws))
        states = process.step(stage, self._states, uniforms)
        sample, fresh = map(np.ascontiguousarray, np.split(states, [len(before)]))
        start = _distinct(sample, self._nodes, stage)
        centres, values, cells = _quantise(sample, start, self._quantiser)
        size = len(self._built[-1][0]) * len(centres)
        moves = np.bincount(before * len(centres) + cells, minlength=size).reshape(-1, len(centres))
        misses = (fresh - values[nearest(fresh, centres)])[:, : process.size]
        distance = float(np.sqrt((misses**2).sum(axis=1).mean()))
        built = [
            *self._built,
            (values, centres, moves / moves.sum(axis=1, keepdims=True), distance),
        ]
        self._states, self._cells, self._built = states, cells, built


def check_entry(entry: int, count: int) -> None:
    """Refuse an entry that there is not."""
    if entry not in range(count):
        raise SdpgymError(f"entry cannot be {entry!r}: it is from 0 to {count - 1}.")


def _distinct(sample: Array, nodes: int, stage: int) -> Array:
    """The first distinct states of a sample, from which the nodes start."""
    for some in sample[: 4 * nodes], sample:
        first = np.sort(np.unique(some, axis=0, return_index=True)[1])
        if len(first) >= nodes:
            return np.asarray(some[first[:nodes]])
    raise SdpgymError(
        f"Stage {stage} has {len(first)} distinct samples, too few for {nodes} nodes. "
        "Ask for fewer nodes, or more paths."
    )


def _quantise(sample: Array, start: Array, quantiser: Quantiser) -> tuple[Array, Array, Array]:
    """The centres and values of the cells that are not empty, and the cell of each state."""
    from sdpgym_agents.scenarios import quantisers

    if quantiser == "k-means":
        centres = quantisers.k_means(sample, start)
    else:
        centres = quantisers.compete(sample, start, quantiser == "robust")
    cells = quantisers.nearest(sample, centres)
    values = centres.copy()
    if quantiser == "k-means":  # so that the lattice has the sample's mean
        values = quantisers.cell_means(sample, cells, centres)
    elif quantiser == "voronoi":  # one draw from each cell, which keeps the spread
        last = np.zeros(len(centres), int)
        np.maximum.at(last, cells, np.arange(len(sample)))
        values = sample[last]
    used = np.bincount(cells, minlength=len(centres)) > 0
    return centres[used], values[used], (np.cumsum(used) - 1)[cells]
