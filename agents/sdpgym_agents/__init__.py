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
from sdpgym_agents.scenarios.sample_average import statistical_bound
from sdpgym_agents.sddp.agent import SDDP
from sdpgym_agents.sddp.nonconvex import PolicyGraphSDDP

__all__ = [
    "DP",
    "DQN",
    "EDDP",
    "HDDP",
    "PPO",
    "SAC",
    "SDDP",
    "BaseStock",
    "CEInfEDDP",
    "CEInfSDDP",
    "CappedBaseStock",
    "ConstantOrder",
    "CyclicSDDP",
    "Extensive",
    "GapInfEDDP",
    "GreedyDispatch",
    "InfEDDP",
    "MaskablePPO",
    "Myopic",
    "PerfectInformation",
    "PolicyGraphSDDP",
    "Random",
    "RecurrentPPO",
    "ReorderPoint",
    "RollingHorizon",
    "WaningDP",
    "load",
    "statistical_bound",
]
