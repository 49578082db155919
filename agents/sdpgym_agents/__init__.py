"""Planners, rules and learners for sdpgym. All share `learn`, `predict` and `save`."""

from sdpgym.agent.registry import load
from sdpgym_agents.dp.exact import DP
from sdpgym_agents.dp.waning import WaningDP
from sdpgym_agents.heuristics.dispatch import GreedyDispatch
from sdpgym_agents.heuristics.myopic import Myopic
from sdpgym_agents.heuristics.ordering import (
    BaseStock,
    CappedBaseStock,
    ConstantOrder,
    ReorderPoint,
)
from sdpgym_agents.heuristics.uniform import Random
from sdpgym_agents.rl.learners import PPO, MaskablePPO

__all__ = [
    "DP",
    "PPO",
    "BaseStock",
    "CappedBaseStock",
    "ConstantOrder",
    "GreedyDispatch",
    "MaskablePPO",
    "Myopic",
    "Random",
    "ReorderPoint",
    "WaningDP",
    "load",
]
