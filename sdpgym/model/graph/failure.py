"""Telling a user which stage program could not be solved, and why."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sdpgym.errors import SdpgymError
from sdpgym.lp.program import Cases, Cuts, Status
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import Array
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.nodes import Node

_CAUSES = {
    Status.INFEASIBLE: (
        "is infeasible",
        "Every state that can arise needs a feasible decision: add a costly shortage or spill",
    ),
    Status.UNBOUNDED: ("is unbounded", "Bound the variables that lower the cost"),
    Status.DOUBTFUL: (
        "could not be solved by any method",
        "Narrow the range of its coefficients",
    ),
    Status.TIMED_OUT: ("was not solved in the time given", "Allow more seconds"),
}
_MOST_SHOWN = 12


class StageError(SdpgymError):
    """A stage program without a solution."""

    status: Status
    save: Callable[[str], None]

    @classmethod
    def of(
        cls, status: int, label: Any, facts: Sequence[str], save: Callable[[str], None]
    ) -> "StageError":
        """The error for one case at a node."""
        verdict, remedy = _CAUSES[Status(status)]
        error = cls(
            f"The stage program at node {label!r} {verdict} for {' and '.join(facts)}. {remedy}. "
            "To inspect it, call write('stage.lp') on this error."
        )
        error.status, error.save = Status(status), save
        return error

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save the stage program as a .lp or .mps file. Columns are in order of declaration."""
        self.save(os.fspath(path))


def listing(heading: str, names: Sequence[str], values: Array) -> str:
    """Named values, for a message."""
    shown = [f"{name}={value:.10g}" for name, value in zip(names, values, strict=False)]
    more = ["..."] * (len(shown) > _MOST_SHOWN)
    return f"{heading} ({', '.join(shown[:_MOST_SHOWN] + more)})"


def stage_error(
    graph: CompiledGraph,
    node: Node,
    solver: Solver,
    cases: Cases,
    index: int,
    status: int,
    cuts: Cuts | None = None,
) -> StageError:
    """The error for one case of a node's program."""
    state, parameters = cases.one(index)
    slots = [slot for name in node.randoms for slot in graph.randoms.blocks[name].ravel()]
    names = [graph.randoms.names[slot] for slot in slots]
    facts = [listing("the state", graph.states.names, state)]
    facts.append(listing("the outcome", names, parameters[slots]))
    if options := node.template.options:
        indicators = parameters[len(graph.randoms.names) :][: len(options)]
        facts.append(f"the option {options[indicators.argmax()]!r}")
    return StageError.of(status, node.label, facts, partial(solver.write, cases, index, cuts))
