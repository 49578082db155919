"""SDDP.jl's file of cuts. An intercept there is the height at the cut's state, not at 0."""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, TypeAdapter

from sdpgym.errors import SdpgymError, unknown
from sdpgym.formats import limits
from sdpgym.formats.documents import Number, read_json, shaped, write_json
from sdpgym.formats.files import PathLike
from sdpgym.formats.models import FileGraph
from sdpgym.formats.sof_export import node_names
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph


class Planes(NamedTuple):
    """Cuts on a node's cost-to-go, as costs, with a row for each."""

    planes: Array
    """The slopes, and then the height at 0."""
    states: Array
    """The state at which each was made."""


class _Cut(BaseModel, extra="forbid"):
    intercept: Number
    coefficients: dict[str, Number]
    state: dict[str, Number] | None = None


class _MultiCut(_Cut):
    realization: Annotated[int, Field(ge=1)]


class _NodeCuts(BaseModel, extra="forbid"):
    node: str
    single_cuts: list[_Cut] = []
    multi_cuts: list[_MultiCut] = []
    risk_set_cuts: list[list[Annotated[Number, Field(ge=0)]]] = []


_MOST_COMPARED = 1000  # the latest; any choice among the cuts is valid
_FILE = TypeAdapter(list[_NodeCuts])


def write_cuts(path: PathLike, graph: PolicyGraph, cuts: Sequence[Planes]) -> None:
    """Store cuts as SDDP.jl does, in the problem's own sense.

    Args:
        path: The JSON file to write.
        graph: The model, whose nodes and states name the cuts.
        cuts: The cuts of each node, in the order of `graph.nodes`.
    """

    def by_name(values: Array) -> dict[str, float]:
        return dict(zip(graph.states.names, values.tolist(), strict=True))

    def described(plane: Array, state: Array) -> dict[str, object]:
        height = float(plane[:-1] @ state + plane[-1])
        return {"intercept": height, "coefficients": by_name(plane[:-1]), "state": by_name(state)}

    nodes = [
        {
            "node": name,
            "single_cuts": [*map(described, graph.sign * own.planes, own.states)],
            "multi_cuts": [],
            "risk_set_cuts": [],
        }
        for name, own in zip(node_names(graph), cuts, strict=True)
    ]
    write_json(path, nodes, None)


def read_cuts(path: PathLike, graph: PolicyGraph) -> list[tuple[int, Planes]]:
    """Read the cuts that SDDP.jl or `write_cuts` stored. Multi-cuts are summed into single cuts.

    Args:
        path: The JSON file.
        graph: The model, whose nodes and states are matched with the file's by name.

    Returns:
        For each node in the file, its number in the graph and its cuts.
    """
    numbers, found = {name: k for k, name in enumerate(node_names(graph))}, []
    for node in shaped(read_json(path), _FILE, path):
        if node.node not in numbers:
            if isinstance(graph, FileGraph) and graph.has(node.node):
                continue
            raise SdpgymError(f"{path}: {unknown('node', node.node[:60], [*numbers][:20])}")
        at = f"{path}, node {node.node!r:.60}"
        parts = [_planes(node.single_cuts, graph, at), *_summed(node, graph, at)]
        cuts = Planes(*map(np.concatenate, zip(*parts, strict=True)))
        if len(cuts.planes) and not len(graph.nodes[numbers[node.node]].transitions.children):
            raise SdpgymError(f"{at} has cuts, but nothing follows it. Are the nodes named alike?")
        found.append((numbers[node.node], cuts))
    return found


def _planes(cuts: Sequence[_Cut], graph: PolicyGraph, at: str) -> Planes:
    names = graph.states.names

    def row(given: Mapping[str, float]) -> list[float]:
        for name in given.keys() ^ set(names):
            raise SdpgymError(
                f"{at}: a cut and the model differ in the state {name!r:.60}. "
                f"The model's are {names!r:.200}."
            )
        return [given[name] for name in names]

    shape, zero = (len(cuts), len(names)), dict.fromkeys(names, 0.0)
    slopes = np.reshape([row(cut.coefficients) for cut in cuts], shape)
    states = np.reshape([row(cut.state or zero) for cut in cuts], shape)
    at_zero = np.array([cut.intercept for cut in cuts]) - np.vecdot(slopes, states)
    return Planes(graph.sign * np.column_stack([slopes, at_zero]), states)


def _summed(node: _NodeCuts, graph: PolicyGraph, at: str) -> list[Planes]:
    """A node's multi-cuts as single cuts: one for each trial state and each row of risk weights.

    Each realization contributes the cut that was made at that state, or else its highest there.
    """
    if not node.multi_cuts:
        return []
    cuts, owners = _planes(node.multi_cuts, graph, at), [c.realization for c in node.multi_cuts]
    count = len(set(owners))
    if max(owners) != count or {len(row) for row in node.risk_set_cuts} != {count}:
        raise SdpgymError(
            f"{at}: multi_cuts need every realization, and risk_set_cuts a weight for each."
        )
    keyed = np.column_stack([cuts.states, np.ones(len(owners))])
    points, places = np.unique(keyed, axis=0, return_inverse=True)
    size = points.size * max(len(node.risk_set_cuts), count)
    limits.within(at, size, limits.GRAPH_CELLS, "numbers in its summed cuts")
    weights, order = np.array(node.risk_set_cuts), np.argsort(owners, kind="stable")
    sums = np.zeros((len(weights), *points.shape))
    for weight, rows in zip(
        weights.T, np.split(order, np.bincount(owners).cumsum()[1:-1]), strict=True
    ):
        chosen, near = np.full(len(points), -1), rows[-_MOST_COMPARED:]
        chosen[places[rows]] = rows
        for place in np.flatnonzero(chosen < 0):
            chosen[place] = near[(cuts.planes[near] @ points[place]).argmax()]
        sums += weight[:, None, None] * cuts.planes[chosen]
    return [Planes(planes, points[:, :-1]) for planes in sums]
