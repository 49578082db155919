"""The reinforcement-learning benchmark in which the optimum is known."""

from sdpgym import processes
from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.envs.frames import register_picture
from sdpgym.envs.registration import make, make_vec, register_catalogue
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.evaluation.comparison import compare
from sdpgym.evaluation.datasets import write_dataset
from sdpgym.evaluation.episodes import evaluate
from sdpgym.evaluation.export import write_model
from sdpgym.evaluation.policies import batched, stochastic
from sdpgym.evaluation.regret import regret
from sdpgym.evaluation.validation import write_validation
from sdpgym.model.criteria import Average, Discounted, Finite
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.graph.failure import StageError
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import ByModel, Graph
from sdpgym.model.instances import InstanceDistribution
from sdpgym.model.noise import Distribution
from sdpgym.model.problem import Problem
from sdpgym.model.tabulated import dynamic_program
from sdpgym.problems import problem

__all__ = [
    "Agent",
    "Average",
    "ByModel",
    "Discounted",
    "Distribution",
    "DynamicProgram",
    "Finite",
    "Graph",
    "InstanceDistribution",
    "PolicyGraph",
    "Problem",
    "Result",
    "Run",
    "SdpgymError",
    "Stage",
    "StageError",
    "TooLargeError",
    "batched",
    "compare",
    "dynamic_program",
    "evaluate",
    "make",
    "make_vec",
    "problem",
    "processes",
    "register_picture",
    "regret",
    "stochastic",
    "write_dataset",
    "write_model",
    "write_validation",
]

register_catalogue()
