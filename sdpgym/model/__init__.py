"""How a problem is stated. These names are all that a `DynamicProgram` subclass needs."""

from sdpgym.model.columns import lookup, maximum, minimum, where
from sdpgym.model.dynamic import Chance, Conditional, DynamicProgram
from sdpgym.model.instances import InstanceDistribution
from sdpgym.model.options import Between, Menu, OneOf
from sdpgym.model.problem import Problem, Variable

__all__ = [
    "Between",
    "Chance",
    "Conditional",
    "DynamicProgram",
    "InstanceDistribution",
    "Menu",
    "OneOf",
    "Problem",
    "Variable",
    "lookup",
    "maximum",
    "minimum",
    "where",
]
