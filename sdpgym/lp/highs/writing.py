"""Saving one case of a program as a .lp or .mps file."""

import re
from collections.abc import Sequence

import highspy
import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.highs.instance import InstanceBuilder
from sdpgym.lp.highs.quadratic import pass_hessian
from sdpgym.lp.highs.session import HighsSession, Method
from sdpgym.lp.program import Cuts, Program
from sdpgym.lp.scaling import Scaled
from sdpgym.lp.terms import Array

_LONGEST_NAME = 200
# What a reader of either format would take for a number or a keyword.
_RESERVED = re.compile(
    r"\d|inf|nan|e\d|(e|obj|min|max|minimi[sz]e|maximi[sz]e|minimum|maximum|st|subject|such|free"
    r"|bounds?|bin|binary|binaries|gen|generals?|integers?|semis?|sos|end|name|objsense|rows"
    r"|columns|rhs|ranges|endata)$",
    re.IGNORECASE,
)


def write_case(
    program: Program,
    case: tuple[Array, Array],
    cuts: Cuts,
    path: str,
    columns: Sequence[str],
    rows: Sequence[str],
) -> None:
    """Save a state and parameters with all the cuts, unscaled. See `Solver.write`."""
    builder = InstanceBuilder(Scaled(program, np.ones(program.columns), 1.0), steepest=np.inf)
    instance = builder.with_all_cuts(builder.build(*case, cuts.floor), cuts)
    offset = builder.offsets(case[0][None], case[1][None])[0]
    highs = HighsSession(instance, Method(), offset=offset).highs
    groups = len(instance.cost) - program.columns - 1
    names = _completed(columns, program.columns, "column")
    names += ["cost_to_go", *_completed([], groups, "cost_to_go")]
    for number, name in enumerate(_legal(names)):
        highs.passColName(number, name)
    names = _completed(rows, program.constraints.size, "row")
    names += _completed([], len(instance.row_low) - len(names), "cut")
    for number, name in enumerate(_legal(names)):
        highs.passRowName(number, name)
    if program.is_quadratic:  # both formats hold a quadratic objective
        roots, squares = program.squares
        gone = np.sort(squares).astype(np.int32)
        highs.deleteCols(len(gone), gone)
        pass_hessian(highs, roots - gone.searchsorted(roots), instance.cost[squares])
    if highs.writeModel(path) == highspy.HighsStatus.kError:
        raise SdpgymError(f"Cannot write {path}. Name a .lp or .mps file in an existing folder.")


def _completed(names: Sequence[str], count: int, stem: str) -> list[str]:
    return [*names[:count], *(f"{stem}_{number}" for number in range(len(names), count))]


def _legal(names: Sequence[str]) -> list[str]:
    """The names with only letters, digits and underscores, none reserved and no two alike."""
    legal: dict[str, None] = {}
    for number, name in enumerate(names):
        name = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:_LONGEST_NAME]
        if not name or _RESERVED.match(name):
            name = f"_{name}"
        while name in legal:
            name += f"_{number}"
        legal[name] = None
    return list(legal)
