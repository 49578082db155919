"""What others can learn from an approximation's cuts, and taking in theirs."""

from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.formats import cuts
from sdpgym.formats.files import PathLike
from sdpgym.model.columns import Array
from sdpgym.model.graph.process import PolicyGraph
from sdpgym.model.graph.stage import numbers
from sdpgym_agents.graphs import not_convex
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.pool import Pool


def check_plain(graph: PolicyGraph, true: PolicyGraph, wanted: str) -> None:
    """Refuse a graph whose cuts are not simply planes in the true graph's states."""
    own = true.states.names
    if not_convex(graph) or graph.states.names[: len(own)] != own:
        raise SdpgymError(f"With options, beliefs or binarised states, there is no {wanted}.")


def water_values(model: Approximation, node: Any, state: Any) -> Array:
    """Minus the slopes of a node's cost-to-go, at a state or a batch."""
    graph, given = model.graph, np.atleast_1d(numbers("The state", state))
    if given.shape[-1] != len(graph.initial):
        raise SdpgymError(f"A state of {graph.name} is {graph.states.names}, not {state!r:.60}.")
    held = model.pools[graph.number(node)][0].cuts()

    def worth(point: Array) -> Array:
        plane = held.highest(point)
        return np.where(plane[:-1] @ point + plane[-1] >= held.floor, 0.0 - plane[:-1], 0.0)

    return np.apply_along_axis(worth, -1, given)


def write_cuts(model: Approximation, path: PathLike) -> None:
    """Store every node's cuts in SDDP.jl's format."""
    pools = [pools[0] for pools in model.pools[: len(model.graph.nodes)]]
    listed = {pool: _listed(pool) for pool in dict.fromkeys(pools)}
    cuts.write_cuts(path, model.graph, [listed[pool] for pool in pools])


def _listed(pool: Pool) -> cuts.Planes:
    """Each cut, with a trial point at which it is the highest. Multiple cuts are summed there."""
    held, states = pool.cuts(), pool.points
    planes = np.reshape([held.highest(s) for s in states], (len(states), states.shape[1] + 1))
    if len(held.counts) == 1:
        every = held.planes[0, :, : held.counts[0]].T
        planes = np.concatenate([planes, every])
        states = np.concatenate([states, 0 * every[:, :-1]])
    kept = np.unique(planes, axis=0, return_index=True)[1]
    return cuts.Planes(planes[kept], states[kept])


def read_cuts(model: Approximation, path: PathLike) -> None:
    """Add the cuts in a file of SDDP.jl's format. A faulty file adds none."""
    if model.multiple:
        raise SdpgymError("Cuts from a file are summed over the outcomes. Use cuts=single.")
    for number, found in cuts.read_cuts(path, model.graph):
        model.pools[number][0].adopt(found.planes)
