"""A value function's cuts in the files of SDDP.jl."""

import logging

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.formats import cuts
from sdpgym.formats.files import PathLike
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym_agents.graphs import not_plain
from sdpgym_agents.sddp.cuts.pool import Pool
from sdpgym_agents.sddp.cuts.value_function import ValueFunction

_log = logging.getLogger("sdpgym")


def check_plain(policy: ValueFunction, true: PolicyGraph, wanted: str) -> None:
    """Refuse what is `wanted` of cuts that are not simply planes in the true graph's states."""
    own = true.states.names
    if not_plain(policy.graph) or policy.graph.states.names[: len(own)] != own:
        raise SdpgymError(
            f"With objective states, options, beliefs or binarised states, there is no {wanted}."
        )


def write_cuts(policy: ValueFunction, true: PolicyGraph, path: PathLike) -> None:
    """Store every node's cuts."""
    check_plain(policy, true, "file of cuts")
    pools = [pools[0] for pools in policy.pools[: len(policy.graph.nodes)]]
    listed = {pool: _listed(pool) for pool in dict.fromkeys(pools)}
    cuts.write_cuts(path, policy.graph, [listed[pool] for pool in pools])
    if not policy.risk.neutral:
        _log.warning(
            "These cuts are risk-adjusted, and the file has no place for the risk measure. Read "
            "them only into a model with the same measure."
        )


def _listed(pool: Pool) -> cuts.Planes:
    """Each cut, with a trial point at which it is the highest. Multiple cuts are summed there."""
    held, states = pool.cuts(), pool.points
    planes = np.reshape([held.highest(s) for s in states], (len(states), states.shape[1] + 1))
    every = pool.single_cuts() if len(held.counts) == 1 else planes[:0]
    planes, states = np.concatenate([planes, every]), np.concatenate([states, 0 * every[:, :-1]])
    kept = np.unique(planes, axis=0, return_index=True)[1]
    return cuts.Planes(planes[kept], states[kept])


def read_cuts(policy: ValueFunction, true: PolicyGraph, path: PathLike) -> None:
    """Add the cuts in a file. A faulty file adds none."""
    check_plain(policy, true, "file of cuts")
    if policy.multiple:
        raise SdpgymError("Cuts from a file are summed over the outcomes. Use cuts=single.")
    for number, found in cuts.read_cuts(path, policy.graph):
        policy.pools[number][0].adopt(found.planes)
