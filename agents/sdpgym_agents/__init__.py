"""Planners, rules and learners for sdpgym. All share `learn`, `predict` and `save`."""

from sdpgym.agent.registry import load
from sdpgym_agents.dcl.agent import DCL
from sdpgym_agents.dp.arrays import MDPArrays, mdp_arrays
from sdpgym_agents.dp.exact import DP
from sdpgym_agents.dp.waning import WaningDP
from sdpgym_agents.hdpo.agent import HDPO
from sdpgym_agents.heuristics.dispatch import GreedyDispatch
from sdpgym_agents.heuristics.dual_sourcing import CappedDualIndex, DualIndex, TailoredBaseSurge
from sdpgym_agents.heuristics.myopic import Myopic
from sdpgym_agents.heuristics.ordering import (
    BaseStock,
    BatchReorderPoint,
    CappedBaseStock,
    CappedReorderPoint,
    ConstantOrder,
    ReorderPoint,
)
from sdpgym_agents.heuristics.perishables import BSPLowEW, WasteAdjustedBaseStock
from sdpgym_agents.heuristics.serial import ClarkScarf, ShangSong
from sdpgym_agents.heuristics.uniform import Random
from sdpgym_agents.infinite.agents import (
    EDDP,
    HDDP,
    CEInfEDDP,
    CEInfSDDP,
    CyclicSDDP,
    GapInfEDDP,
    InfEDDP,
)
from sdpgym_agents.lookahead.extensive import Extensive
from sdpgym_agents.lookahead.foresight import PerfectInformation
from sdpgym_agents.lookahead.rolling import RollingHorizon
from sdpgym_agents.rl.learners import DQN, PPO, SAC, MaskablePPO, RecurrentPPO
from sdpgym_agents.rl.making import make_vec_env
from sdpgym_agents.scenarios.sample_average import statistical_bound
from sdpgym_agents.sddp.agent import SDDP
from sdpgym_agents.sddp.nonconvex import PolicyGraphSDDP

__all__ = [
    "DCL",
    "DP",
    "DQN",
    "EDDP",
    "HDDP",
    "HDPO",
    "PPO",
    "SAC",
    "SDDP",
    "BSPLowEW",
    "BaseStock",
    "BatchReorderPoint",
    "CEInfEDDP",
    "CEInfSDDP",
    "CappedBaseStock",
    "CappedDualIndex",
    "CappedReorderPoint",
    "ClarkScarf",
    "ConstantOrder",
    "CyclicSDDP",
    "DualIndex",
    "Extensive",
    "GapInfEDDP",
    "GreedyDispatch",
    "InfEDDP",
    "MDPArrays",
    "MaskablePPO",
    "Myopic",
    "PerfectInformation",
    "PolicyGraphSDDP",
    "Random",
    "RecurrentPPO",
    "ReorderPoint",
    "RollingHorizon",
    "ShangSong",
    "TailoredBaseSurge",
    "WaningDP",
    "WasteAdjustedBaseStock",
    "load",
    "make_vec_env",
    "mdp_arrays",
    "statistical_bound",
]
