"""The catalogue of problems."""

import functools
import pkgutil
from typing import Any

from sdpgym.errors import unknown
from sdpgym.model.problem import Problem

# Modules are imported on demand, because some of them load scipy.stats.
CATALOGUE = {
    "SmallInventory": "sdpgym.problems.inventory",
    "LotSizing": "sdpgym.problems.inventory",
    "LostSales": "sdpgym.problems.inventory",
    "BowserFuel": "sdpgym.problems.bowser.routing",
    "BowserLocation": "sdpgym.problems.bowser.routing",
    "Hydrothermal": "sdpgym.problems.hydrothermal.planning",
    "Cheese": "sdpgym.problems.cheese",
    "CheeseAdvertising": "sdpgym.problems.cheese",
    "CheeseDiscovery": "sdpgym.problems.cheese",
    "Tiger": "sdpgym.problems.tiger",
    "MarkovNewsvendor": "sdpgym.problems.markov_newsvendor",
    "HydrothermalAR": "sdpgym.problems.hydrothermal.autoregressive",
    "HydrothermalSecurity": "sdpgym.problems.hydrothermal.autoregressive",
    "Production": "sdpgym.problems.production",
    "Portfolio": "sdpgym.problems.portfolio",
    "Airline": "sdpgym.problems.airline",
    "Newsvendor": "sdpgym.problems.newsvendor",
    "RiskAverseNewsvendor": "sdpgym.problems.newsvendor",
    "Assembly": "sdpgym.problems.newsvendor",
    "HydrothermalStationary": "sdpgym.problems.hydrothermal.stationary",
}


@functools.cache
def problem_class(name: str) -> type[Problem]:
    """The class behind a catalogue name."""
    if name not in CATALOGUE:
        raise unknown("problem", name, CATALOGUE)
    found: type[Problem] = pkgutil.resolve_name(f"{CATALOGUE[name]}:{name}")
    return found


def problem(name: str, /, **parameters: Any) -> Problem:
    """Build a catalogue problem, such as `problem("LotSizing", fixed_cost=100)`."""
    return problem_class(name)(**parameters)


def in_catalogue(candidate: Problem) -> bool:
    """Whether the problem can be rebuilt from its name and parameters."""
    return candidate.name in CATALOGUE and type(candidate) is problem_class(candidate.name)
