"""The catalogue of problems."""

import functools
import os
import pkgutil
from typing import Any

from sdpgym.errors import SdpgymError, unknown
from sdpgym.formats.files import PathLike
from sdpgym.formats.limits import within_memory
from sdpgym.formats.models import FileGraph
from sdpgym.model.problem import Problem

_ENDINGS = (".json", ".gz")
# Modules are imported on demand, because some of them load scipy.stats.
CATALOGUE = {
    "SmallInventory": "sdpgym.problems.inventory",
    "LotSizing": "sdpgym.problems.inventory",
    "LostSales": "sdpgym.problems.inventory",
    "Perishable": "sdpgym.problems.perishable",
    "DualSourcing": "sdpgym.problems.dual_sourcing",
    "Serial": "sdpgym.problems.serial",
    "Substitution": "sdpgym.problems.substitution",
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
    "HydrothermalCascade": "sdpgym.problems.hydrothermal.cascade",
    "RandomLotSizing": "sdpgym.problems.random_lot_sizing",
    "RandomBowser": "sdpgym.problems.bowser.random_sites",
}


@functools.cache
def problem_class(name: str) -> type[Problem]:
    """The class behind a catalogue name."""
    if name not in CATALOGUE:
        raise unknown("problem", name, CATALOGUE)
    found: type[Problem] = pkgutil.resolve_name(f"{CATALOGUE[name]}:{name}")
    return found


def problem(name: PathLike, /, **parameters: Any) -> Problem:
    """Build a catalogue problem, such as `problem("LotSizing", fixed_cost=100)`, or read a file.

    A file is in StochOptFormat, or is either of the two of MSPFormat, and may be gzipped.

    Args:
        name: A name that `sdpgym list` shows, or the path of a model file.
        parameters: The catalogue problem's parameters, which its page lists. A file has none.
    """
    if not is_model_file(name):
        return problem_class(str(name))(**parameters)
    from sdpgym.formats import msp, sof

    if parameters:
        raise SdpgymError(f"{name} is a model file, which has no parameters to set.")
    path = os.fspath(name)
    with within_memory(path):
        paired = msp.ENDING.search(path) or not (path.lower().endswith(_ENDINGS) or _is_file(path))
        return msp.read_msp(path) if paired else sof.read_sof(path)


def is_model_file(name: PathLike) -> bool:
    """Whether a name stands for a file, or for the stem of MSPFormat's two."""
    if not isinstance(name, str):
        return isinstance(name, os.PathLike)
    files = name, f"{name}.problem.json", f"{name}.problem.json.gz"
    return name not in CATALOGUE and (name.lower().endswith(_ENDINGS) or any(map(_is_file, files)))


def _is_file(name: str) -> bool:
    return os.path.isfile(os.path.expanduser(name))  # noqa: PTH111, PTH113  # these never raise


def origin(candidate: Problem) -> tuple[str, dict[str, Any] | None]:
    """The name and parameters with which `problem` builds this problem again.

    The parameters are None for a user's own problem, which cannot be built from a name.
    """
    if isinstance(candidate, FileGraph):
        return candidate.absolute_source, {}
    return candidate.name, candidate.parameters if in_catalogue(candidate) else None


def in_catalogue(candidate: Problem) -> bool:
    """Whether the problem can be rebuilt from its name and parameters."""
    return candidate.name in CATALOGUE and type(candidate) is problem_class(candidate.name)


def as_problem(given: object) -> Problem:
    """The problem itself, that of a catalogue name or a file, or the one behind an env."""
    if isinstance(given, str | os.PathLike):
        return problem(given)
    found = getattr(getattr(given, "unwrapped", None), "problem", given)
    if not isinstance(found, Problem):
        advice = " Call the class to make one." if isinstance(given, type) else ""
        raise SdpgymError(f"The first argument must be a problem, not {given!r:.60}.{advice}")
    found.check()
    return found
