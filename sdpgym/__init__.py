"""The reinforcement-learning benchmark in which the optimum is known."""

from sdpgym.agent.base import Agent
from sdpgym.envs.registration import make, make_vec, register_catalogue
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.comparison import compare
from sdpgym.evaluation.datasets import write_dataset
from sdpgym.evaluation.episodes import evaluate
from sdpgym.evaluation.regret import regret
from sdpgym.evaluation.validation import write_model, write_validation
from sdpgym.model import processes
from sdpgym.model.criteria import Average, Discounted, Finite
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.graph.process import PolicyGraph
from sdpgym.model.graph.topology import ByModel, Graph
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
    "PolicyGraph",
    "Problem",
    "SdpgymError",
    "compare",
    "dynamic_program",
    "evaluate",
    "make",
    "make_vec",
    "problem",
    "processes",
    "regret",
    "write_dataset",
    "write_model",
    "write_validation",
]

register_catalogue()
