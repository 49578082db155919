"""Writing a policy graph as StochOptFormat 1.0."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.formats.documents import write_json
from sdpgym.formats.files import PathLike
from sdpgym.formats.models import NO_LIMIT, FileGraph, unused
from sdpgym.lp.program import Program
from sdpgym.lp.terms import FIXED, ONE, Terms, incoming
from sdpgym.model.columns import Array
from sdpgym.model.graph.expressions import entry_names
from sdpgym.model.graph.nodes import Node, Template, Transitions
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.view import GraphView
from sdpgym.model.problem import Problem

Path = Sequence[tuple[int, Array]]
"""Nodes in turn, each with the graph's random values."""
_EQUAL, _AT_LEAST, _AT_MOST = ("EqualTo", "value"), ("GreaterThan", "lower"), ("LessThan", "upper")
_log = logging.getLogger("sdpgym")


def exportable(problem: Problem) -> PolicyGraph:
    """The problem's graph, or an error that lists what the format cannot hold."""
    graph = problem.graph if isinstance(problem, GraphView) else problem
    if not isinstance(graph, PolicyGraph):
        raise SdpgymError(f"StochOptFormat holds policy graphs, and {problem.name} is not one.")
    obstacles = {
        "options, that is, transitions that depend on a decision": graph.option_names,
        "candidate models and beliefs": len(graph.models) > 1,
        "objective states": graph.has_objective_states,
        "convex costs": any(template.curves for template in graph.templates),
        "random factors of squares (put their square roots inside the squares)": any(
            (_paid_for_squares(t.program).parameters != FIXED).any() for t in graph.templates
        ),
        "continuous noise (write sdpgym_agents.scenarios.Discretisation(problem).graph instead)": (
            not graph.has_finite_noise
        ),
    }
    if found := [what for what, present in obstacles.items() if present]:
        raise SdpgymError(
            f"StochOptFormat cannot hold {problem.name}'s {', nor its '.join(found)}."
        )
    return graph


def _paid_for_squares(program: Program) -> Terms:
    return program.objective.where(np.isin(program.objective.symbols, program.squares[1]))


def node_names(graph: PolicyGraph) -> list[str]:
    """Each node's label as text, by which other programs know it."""
    taken: dict[str, None] = {}
    return [unused(str(node.label), taken) for node in graph.nodes]


def write_sof(graph: PolicyGraph, path: PathLike, scenarios: Sequence[Path] = ()) -> None:
    """Store a graph as StochOptFormat.

    Args:
        graph: A graph that `exportable` has accepted.
        path: The file, which is gzipped if its name ends in .gz.
        scenarios: The validation scenarios to store with it.
    """
    names, sharing = node_names(graph), defaultdict(list)
    for node in graph.nodes:  # two with one template may still name their constraints differently
        sharing[node.template, node.wording].append(node)
    written: dict[Node, _SubproblemWriter] = {}
    keys: dict[Node, str] = {}
    for index, ((template, _), nodes) in enumerate(sharing.items()):
        written |= dict.fromkeys(nodes, _SubproblemWriter(graph, template, nodes))
        keys |= dict.fromkeys(nodes, f"stage_{index}")

    def successors(transitions: Transitions) -> dict[str, float]:
        return {
            names[c]: min(p, 1)
            for c, p in zip(
                transitions.children, transitions.probabilities[0, 0].tolist(), strict=True
            )
            if p
        }

    def described(node: Node) -> dict[str, Any]:
        found: dict[str, Any] = {"subproblem": keys[node]}
        if written[node].slots:
            found["realizations"] = [
                {"probability": probabilities, "support": written[node].support(outcome)}
                for probabilities, outcome in zip(
                    node.probabilities[0].tolist(), node.outcomes, strict=True
                )
            ]
        return found | {"successors": successors(node.transitions)}

    document = {
        "name": graph.name,
        "version": {"major": 1, "minor": 0},
        "root": {
            "state_variables": dict(zip(graph.states.names, graph.initial.tolist(), strict=True)),
            "successors": successors(graph.root),
        },
        "nodes": dict(zip(names, map(described, graph.nodes), strict=True)),
        "subproblems": {keys[node]: own.document for node, own in written.items()},
        "validation_scenarios": [
            [
                {"node": names[k], "support": written[graph.nodes[k]].support(values)}
                for k, values in scenario
            ]
            for scenario in scenarios
        ],
    }
    write_json(path, document, None)
    _tell_of_losses(graph)


def _tell_of_losses(graph: PolicyGraph) -> None:
    templates = graph.templates
    losses = {
        "the names of the cost parts": len(graph.parts) > 1,
        "which variables an action sets": any(
            not np.array_equal(t.acting[1], t.outgoing) for t in templates
        ),
        "how ties are broken": any(len(t.avoided.rows) for t in templates),
        "which variables are a second stage": any(t.recourse.size for t in templates),
    }
    if lost := [what for what, present in losses.items() if present]:
        _log.warning(
            "The optimum is kept, but StochOptFormat has no place for %s.", "; ".join(lost)
        )


class _SubproblemWriter:
    """Writes the template that some nodes share as a subproblem, in the attribute `document`."""

    def __init__(self, graph: PolicyGraph, template: Template, nodes: Sequence[Node]) -> None:
        program, taken = template.program, dict[str, None]()
        self._entering = [unused(f"{name}_in", taken) for name in graph.states.names]
        wanted = [f"column_{column}" for column in range(program.columns)]
        worded = nodes[0].wording.columns  # which also names those that stand for abs and the like
        wanted[: len(worded)] = worded
        for name, variable in template.variables.items():
            for column, entry in zip(
                variable.terms.symbols, entry_names(name, variable.shape), strict=True
            ):
                wanted[column] = entry
        for column, name in zip(template.outgoing, graph.states.names, strict=True):
            wanted[column] = f"{name}_out"
        # The format holds squares itself, so the columns that stand for them are left out.
        self._roots = dict(zip(*program.squares[::-1].tolist(), strict=True))
        self._columns = ["" if k in self._roots else unused(n, taken) for k, n in enumerate(wanted)]
        every = Terms.stack([program.objective, program.constraints, program.low, program.high])
        declared = [graph.randoms.blocks[name].ravel() for node in nodes for name in node.randoms]
        slots = np.setdiff1d(np.concatenate([every.parameters, *declared]), [FIXED]).tolist()
        self.slots = {slot: unused(graph.randoms.names[slot], taken) for slot in slots}
        constraints, named = self._stated(graph, nodes[0]), dict[str, None]()
        for constraint in constraints:
            if name := constraint.pop("name"):
                constraint["name"] = unused(name, named)
        constraints += self._domains(template, nodes)
        self.document = {
            "state_variables": {
                name: {"in": entering, "out": self._columns[column]}
                for name, entering, column in zip(
                    graph.states.names, self._entering, template.outgoing, strict=True
                )
            },
            "random_variables": [*self.slots.values()],
            "subproblem": {
                "version": {"major": 1, "minor": 2},
                "variables": [{"name": name} for name in taken],
                "objective": {
                    "sense": graph.sense,
                    "function": self._functions(program.objective.times(graph.sign))[0],
                },
                "constraints": [*{repr(one): one for one in constraints}.values()],  # no repeats
            },
        }

    def support(self, values: Array) -> dict[str, float]:
        return {name: float(values[slot]) for slot, name in self.slots.items()}

    def _stated(self, graph: PolicyGraph, node: Node) -> list[dict[str, Any]]:
        """Each constraint with its name, and with its sides as they were, so that prices agree."""
        program, wording = node.template.program, node.wording
        signs, found = -np.ones(program.constraints.size), []
        signs[: len(wording.right_side_signs)] = wording.right_side_signs
        rows = self._functions(program.constraints.times(-signs))
        names = wording.given_names
        for row, equal, sign, name in zip_longest(rows, program.equality, signs, names):
            kind = _EQUAL if equal else _AT_LEAST if sign > 0 else _AT_MOST
            found.append(_constraint(row, *kind) | {"name": name})
        if isinstance(graph, FileGraph):
            subproblem = graph.subproblem(str(node.label))
            for name, variable, factor, low, high in subproblem.named_bounds:
                (row,) = self._functions(
                    graph.expressions[subproblem][variable].terms.times(factor)
                )
                found.append({"function": row, "set": _interval(low, high), "name": name})
        return found

    def _domains(self, template: Template, nodes: Sequence[Node]) -> list[dict[str, Any]]:
        """Each column's widest bounds and integrality, and a row for each bound that is random."""
        program, found = template.program, []
        sides = [(program.low, *_AT_LEAST, np.min), (program.high, *_AT_MOST, np.max)]
        for side, (bound, kind, key, widest) in enumerate(sides):
            ends = widest([node.column_bounds[side] for node in nodes], axis=0)
            for column in np.setdiff1d(np.flatnonzero(np.isfinite(ends)), program.squares[1]):
                found.append(self._on(column, {"type": kind, key: ends[column]}))
            random = np.unique(bound.rows[bound.parameters != FIXED])
            random = random[np.isfinite(ends[random])]
            rows = self._functions(Terms.diagonal(random) - bound.take(random))
            found += [_constraint(row, kind, key) for row in rows]
        return found + [
            self._on(c, {"type": "Integer"}) for c in np.flatnonzero(program.integer).tolist()
        ]

    def _on(self, column: int, domain: dict[str, Any]) -> dict[str, Any]:
        return {"function": {"type": "Variable", "name": self._columns[column]}, "set": domain}

    def _functions(self, terms: Terms) -> list[dict[str, Any]]:
        constants = [0.0] * terms.size
        affine: list[list[object]] = [[] for _ in constants]
        quadratic: list[list[object]] = [[] for _ in constants]
        for row, symbol, slot, number in zip(*(a.tolist() for a in terms.arrays), strict=True):
            names = [self.slots[slot]] if slot != FIXED else []
            if symbol in self._roots:  # of 0.5 x'Qx
                names, number = [self._columns[self._roots[symbol]]] * 2, 2 * number
            elif symbol != ONE:
                names.append(
                    self._columns[symbol] if symbol >= 0 else self._entering[incoming(symbol)]
                )
            if len(names) == 2:
                pair = {"variable_1": names[0], "variable_2": names[1]}
                quadratic[row].append({"coefficient": number, **pair})
            elif names:
                affine[row].append({"coefficient": number, "variable": names[0]})
            else:
                constants[row] += number
        return [
            {
                "type": "ScalarQuadraticFunction",
                "constant": c,
                "affine_terms": a,
                "quadratic_terms": q,
            }
            if q
            else {"type": "ScalarAffineFunction", "constant": c, "terms": a}
            for c, a, q in zip(constants, affine, quadratic, strict=True)
        ]


def _constraint(function: dict[str, Any], kind: str, key: str) -> dict[str, Any]:
    """Compare a function with 0. Its constant moves to the set, where solvers want it."""
    end = 0.0 - function["constant"]
    return {"function": function | {"constant": 0.0}, "set": {"type": kind, key: end}}


def _interval(low: float, high: float) -> dict[str, Any]:
    """The set of the numbers from low to high, of which one may stand for no limit."""
    if low > -NO_LIMIT and high < NO_LIMIT and low != high:
        return {"type": "Interval", "lower": low, "upper": high}
    kind, key = _EQUAL if low == high else _AT_MOST if high < NO_LIMIT else _AT_LEAST
    return {"type": kind, key: high if high < NO_LIMIT else low}
