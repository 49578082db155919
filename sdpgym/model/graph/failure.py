"""Telling a user which stage program has no solution, and why, in the model's own names."""

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.program import Cases, Conflict, Cuts, Status
from sdpgym.lp.rays import improving_ray
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import ONE, Array, incoming
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.nodes import Node
from sdpgym.model.graph.wording import Wording

_VERDICTS = {
    Status.INFEASIBLE: (
        "is infeasible",
        "Every state that can arise needs a feasible decision: add a costly shortage or spill",
    ),
    Status.UNBOUNDED: ("is unbounded", "Bound these variables, or what they earn"),
    Status.DOUBTFUL: ("could not be solved by any method", "Narrow the range of its coefficients"),
    Status.TIMED_OUT: ("was not solved in the time given", "Allow more seconds"),
}
_MOST_SHOWN = 12  # values of a state or an outcome, and variables of a ray
_MOST_CONSTRAINTS_SHOWN = 20


class StageError(SdpgymError):
    """A stage program without a solution.

    The message names the node, the state and the outcome. For an infeasible program it lists the
    constraints in conflict, and for an unbounded one the variables that run away.
    """

    status: Status
    """How the solve ended: INFEASIBLE, UNBOUNDED, DOUBTFUL (numerical trouble) or TIMED_OUT."""
    _case: "_FailedCase | None" = None

    def __str__(self) -> str:
        # Finding a conflict takes many solves, which a caller that catches the error is spared.
        return self._case.message if self._case else super().__str__()

    @property
    def conflict(self) -> list[str]:
        """Constraints and bounds that cannot all hold. It is empty unless the stage is infeasible.

        Without any one of them the others could hold, unless the search was cut short after five
        seconds. The program may have further conflicts.
        """
        return list(self._case.conflict) if self._case else []

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save the program, with the state and the outcome filled in, for any solver to open.

        Variables and constraints have the model's names, as far as the format allows.

        Args:
            path: A file whose name ends in .lp or .mps.
        """
        if self._case is None:
            raise SdpgymError("This error holds no stage program. Call write on the original one.")
        self._case.write(os.fspath(path))


def stage_error(
    graph: CompiledGraph,
    nodes: Sequence[Node],
    solver: Solver,
    cases: Cases,
    index: int,
    status: int,
    cuts: Cuts | None = None,
) -> StageError:
    """The error for a case that has no solution.

    Args:
        graph: The model.
        nodes: The node whose program was solved. For a scenario tree, all of its nodes, whose
            columns, rows and random values the program must hold in this order.
        solver: The solver of that program, which may have further columns and rows at its end.
        cases: The batch that holds the case.
        index: The case's place in the batch.
        status: The `Status` with which its solve ended.
        cuts: The cost-to-go, if the program has one.
    """
    blocks, first = [], np.zeros(3, int)
    for node in nodes:
        slots = [slot for name in node.randoms for slot in graph.randoms.blocks[name].ravel()]
        blocks.append(_Block(repr(node.label), node.wording, slots, *first.tolist()))
        program = node.template.program
        first += program.columns, program.constraints.size, len(graph.randoms.names)
    names = graph.states.names, graph.randoms.names, nodes[0].template.options
    case = _FailedCase(Status(status), blocks, names, solver, cases.some(np.array([index])), cuts)
    error = StageError(case.heading)
    error.status, error._case = case.status, case
    return error


class _Block(NamedTuple):
    """Where one node stands in a program."""

    label: str
    wording: Wording
    slots: list[int]
    """The positions of the node's own random values among the graph's."""
    first_column: int
    first_row: int
    first_parameter: int


class _FailedCase:
    """One case of a program, with its diagnosis. It holds no user's code, so it can be pickled."""

    def __init__(
        self,
        status: Status,
        blocks: list[_Block],
        names: tuple[Sequence[str], Sequence[str], Sequence[str]],
        solver: Solver,
        case: Cases,
        cuts: Cuts | None,
    ) -> None:
        self.status, self._blocks, self._solver, self._cuts = status, blocks, solver, cuts
        self._state_names, self._random_names, self._options = names
        # Copies, since the caller may go on to change its arrays.
        self._state, self._parameters = (values.copy() for values in case.one(0))
        self._case = Cases.zipped(self._state[None], self._parameters[None])
        self._is_tree = len(blocks) > 1
        subject = (
            "A scenario tree" if self._is_tree else f"The stage program at node {blocks[0].label}"
        )
        self.heading = f"{subject} {_VERDICTS[status][0]}"

    def write(self, path: str) -> None:
        columns: list[str] = []
        rows: list[str] = []
        for place, block in enumerate(self._blocks):
            prefix = f"n{place}_" if self._is_tree else ""
            for names, own, first in (
                (columns, block.wording.columns, block.first_column),
                (rows, block.wording.rows, block.first_row),
            ):
                names += ["added"] * (first - len(names)) + [prefix + name for name in own]
        self._solver.write(self._case, 0, self._cuts, path, columns, rows)

    @cached_property
    def message(self) -> str:
        involved = self._involved_terms()
        states = incoming(involved[0][involved[0] < ONE])
        facts = [_listing("the state", self._state_names, self._state, states)]
        if not self._is_tree:
            facts.append(self._outcome(self._blocks[0], involved[1]))
        if self._options:
            indicators = self._parameters[len(self._random_names) :][: len(self._options)]
            facts.append(f"the option {self._options[int(indicators.argmax())]!r}")
        sentences = [f"{self.heading} for {' and '.join(facts)}"]
        if self.conflict:
            listed = _some(self.conflict, _MOST_CONSTRAINTS_SHOWN, "; ")
            sentences.append(f"These cannot all hold: {listed}")
        if self.status == Status.UNBOUNDED and (moves := self._runaway()):
            sentences.append(f"It gains without limit as {_some(moves, _MOST_SHOWN, ', ')}")
        sentences += [
            _VERDICTS[self.status][1],
            "To inspect it, call write('stage.lp') on this error.",
        ]
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in ". ".join(sentences))

    @cached_property
    def _subset(self) -> Conflict | None:
        return self._solver.conflict(self._case, 0) if self.status == Status.INFEASIBLE else None

    @cached_property
    def conflict(self) -> list[str]:
        """The irreducible infeasible subset in the user's terms, node by node."""
        if (subset := self._subset) is None:
            return []
        found = [(b, b.wording.constraint(k)) for b, k in self._located(subset.rows, "first_row")]
        for columns, upper in (subset.lows, False), (subset.highs, True):
            found += [(b, b.wording.bound(k, upper)) for b, k in self._located(columns)]
        for block, column in self._located(subset.integers):
            name = block.wording.variable(column)
            found.append((block, name and f"{name} is an integer"))
        return self._by_node(found)

    def _runaway(self) -> list[str]:
        """The variables that move along a ray on which the objective improves without limit."""
        ray = improving_ray(self._solver.program, self._parameters)
        found = []
        for block, column in self._located(np.flatnonzero(ray)):
            name, way = block.wording.variable(column), ray[block.first_column + column]
            found.append((block, name and f"{name} {'rises' if way > 0 else 'falls'}"))
        return self._by_node(found)

    def _located(self, numbers: Array, field: str = "first_column") -> Iterator[tuple[_Block, int]]:
        """For columns or rows of the program, the block of each and its number within that."""
        firsts = np.array([getattr(block, field) for block in self._blocks])
        for number in np.sort(numbers).tolist():
            place = int(firsts.searchsorted(number, "right")) - 1
            yield self._blocks[place], number - int(firsts[place])

    def _by_node(self, found: Iterable[tuple[_Block, str | None]]) -> list[str]:
        """The statements that exist. In a tree, each node's first one says where it stands."""
        listed, before = [], None
        for block, text in sorted(found, key=lambda pair: pair[0][3:]):
            if text and self._is_tree and block is not before:
                outcome = f" with {self._outcome(block, np.zeros(0))}" if block.slots else ""
                text, before = f"at node {block.label}{outcome}, {text}", block
            if text:
                listed.append(text)
        return listed

    def _involved_terms(self) -> tuple[Array, Array]:
        """The symbols and the parameters of the rows in conflict."""
        terms = self._solver.program.constraints
        terms = terms.where(np.isin(terms.rows, self._subset.rows if self._subset else []))
        return terms.symbols, terms.parameters

    def _outcome(self, block: _Block, involved: Array) -> str:
        names = [self._random_names[slot] for slot in block.slots]
        values = self._parameters[block.first_parameter :][block.slots]
        return _listing(
            "the outcome", names, values, np.flatnonzero(np.isin(block.slots, involved))
        )


def _listing(heading: str, names: Sequence[str], values: Array, involved: Array) -> str:
    """Named values for a message. If there are too many to show, the `involved` ones go first."""
    order = np.arange(len(names))
    if len(names) > _MOST_SHOWN:
        order = np.argsort(~np.isin(order, involved), kind="stable")
    shown = [f"{names[k]}={values[k]:.10g}" for k in order.tolist()]
    return f"{heading} ({_some(shown, _MOST_SHOWN, ', ')})"


def _some(items: Sequence[str], most: int, separator: str) -> str:
    more = [f"and {len(items) - most} more"] if len(items) > most else []
    return separator.join([*items[:most], *more])
