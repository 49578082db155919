"""Whether an episode of a policy graph can begin at an observation, and in which node states."""

from functools import cached_property

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Columns
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.nodes import END
from sdpgym.model.graph.sampling import NodeStates, by_node

_FLOAT32_SLACK = 1e-6


def draw_models(beliefs: Array, noise: Columns) -> Array:
    """Draw each episode's hidden model from its beliefs, as `start` does from the prior."""
    cumulative = beliefs.cumsum(axis=1)
    return np.asarray((cumulative[:, :-1] < noise[2][:, None] * cumulative[:, -1:]).sum(axis=1))


class StartChecker:
    """Holds node states against a graph's periods, bounds and outcomes.

    Args:
        graph: The model.
        horizon: The number of periods, or None if the graph has a cycle.
    """

    def __init__(self, graph: CompiledGraph, horizon: int | None) -> None:
        self._graph, self._horizon = graph, horizon
        self._outcomes: dict[int, dict[tuple[float, ...], int]] = {}

    def checked(self, periods: Array, here: NodeStates) -> NodeStates:
        """The node states, with each listed outcome as the model has it and not as float32.

        Args:
            periods: The period of each.
            here: What a batch of observations shows.
        """
        graph = self._graph
        if (here.nodes == END).any() or (periods == self._horizon).any():
            raise SdpgymError("the episode has ended there.")
        if self._horizon:
            for row in np.flatnonzero(~self._visited[periods, here.nodes])[:1]:
                raise SdpgymError(
                    f"node {here.nodes[row]} ({graph.nodes[here.nodes[row]].label!r}) does not "
                    f"come up in period {periods[row]}."
                )
        (low, high), states = graph.state_bounds, here.states
        fractional = graph.integer_states & (states != states.round())
        for row, place in np.argwhere((states < low) | (states > high) | fractional)[:1]:
            kind = "a whole number" if graph.integer_states[place] else "a number"
            raise SdpgymError(
                f"{graph.states.names[place]} cannot be {states[row, place]:g}: it is {kind} from "
                f"{low[place]:g} to {high[place]:g}."
            )
        self._check_objective_states(here)
        randoms = here.randoms.copy()
        for number, rows in by_node(here.nodes):
            randoms[rows] = self._as_outcomes(number, randoms[rows])
        return here._replace(randoms=randoms)

    def _check_objective_states(self, here: NodeStates) -> None:
        graph, slots = self._graph, self._graph.objective_states.slots
        if not (ranges := graph.objective_ranges):
            return
        values = here.randoms[:, slots]
        for row in np.flatnonzero(~ranges.holds(here.nodes, values, _FLOAT32_SLACK))[:1]:
            pairs = zip(slots, values[row], strict=True)
            seen = ", ".join(f"{graph.randoms.names[slot]} {x:g}" for slot, x in pairs)
            label = graph.nodes[here.nodes[row]].label
            raise SdpgymError(
                f"{seen:.200} is outside the objective states' range at node {label!r}."
            )

    @cached_property
    def _visited(self) -> Array:
        """Whether an episode can be at a node in a period, with shape (periods, nodes)."""
        nodes = self._graph.nodes
        visited = np.zeros((self._horizon or 1, len(nodes)), bool)
        edges = [self._graph.root]
        for row in visited:
            for edge in edges:
                row[edge.children] = True
            edges = [nodes[number].transitions for number in np.flatnonzero(row).tolist()]
        return visited

    def _as_outcomes(self, number: int, randoms: Array) -> Array:
        node = self._graph.nodes[number]
        listed = np.setdiff1d(np.arange(randoms.shape[1]), node.unlisted)
        if number not in self._outcomes:
            rows = node.outcomes[:, listed].astype(np.float32).tolist()
            self._outcomes[number] = {tuple(row): place for place, row in enumerate(rows)}
        places = []
        for row in randoms[:, listed].astype(np.float32).tolist():
            if (place := self._outcomes[number].get(tuple(row))) is None:
                names = self._graph.randoms.names
                seen = ", ".join(f"{names[k]} {x:g}" for k, x in zip(listed[:8], row, strict=False))
                raise SdpgymError(
                    f"no outcome of node {node.label!r} has {seen}{', ...' * (len(row) > 8)}. "
                    "Take the random values from an observation of that node."
                )
            places.append(place)
        exact = randoms.copy()
        exact[:, listed] = node.outcomes[places][:, listed]
        return exact
