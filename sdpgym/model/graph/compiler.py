"""Running `build` at every node of a graph, and compiling what it says to arrays."""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError, unknown
from sdpgym.lp.program import Program
from sdpgym.lp.terms import Array, Terms
from sdpgym.model.graph.curves import Curve
from sdpgym.model.graph.draft import FIRST_INDICATOR, Draft, Layout, ObjectiveStates, Shared
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.nodes import Node, Template, Transitions
from sdpgym.model.graph.objective_states import check_costs_only, initial_values, slots_of
from sdpgym.model.graph.quadratics import write_quadratics
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import Children, Graph, check_row, for_each_model
from sdpgym.model.graph.wording import Wording

_MOST_TO_TRY = 16
_WIDEST_RATIO = 256  # between the random coefficients of nodes that share a template


class Compiler:
    """Builds every node that can be reached, in breadth-first order, and compiles them.

    Args:
        build: The user's function, which writes a node's program on a `Stage`.
        graph: The nodes and the probabilities between them.
        models: The names of the candidate models.
        part: The name of the costs that `build` gives no name.
    """

    def __init__(
        self,
        build: Callable[[Stage, Any], object],
        graph: Graph,
        models: Sequence[Hashable],
        part: str,
    ) -> None:
        self.shared = Shared(models)
        self.actions = Layout()
        self._graph, self._part = graph, part
        self._numbers: dict[Hashable, int] = {}
        self._labels: list[Hashable] = []
        self.root = self._transitions({"the root": graph.root})
        if (abs(self.root.probabilities.sum(axis=2) - 1) > 1e-9).any():
            raise SdpgymError("The probabilities of the root must sum to 1.")
        built = [self._build(build, label) for label in self._labels]  # which adds labels
        self.initial = np.concatenate([[], *map(np.ravel, self.shared.initial.values())])
        self.objective_states = ObjectiveStates(slots_of(self.shared), initial_values(self.shared))
        named = (part or self._part for draft, _ in built for part in draft.costs)
        self.parts = tuple(dict.fromkeys(named)) or (part,)
        has_actions = any(draft.actions for draft, _ in built)
        for label, (draft, _) in zip(self._labels, built, strict=True):
            self._settle(label, draft, has_actions)
        self._templates: dict[str, Template] = {}
        self._wordings: dict[Hashable, Wording] = {}
        self._repeated: dict[int, list[tuple[Template, Wording, Array]]] = {}
        self.nodes = [self._node(label, *x) for label, x in zip(self._labels, built, strict=True)]

    def _build(
        self, build: Callable[[Stage, Any], object], label: Hashable
    ) -> tuple[Draft, Transitions]:
        stage = Stage(self.shared)
        try:
            build(stage, label)
            write_quadratics(stage._draft, self.shared)
            check_costs_only(stage._draft, self.shared)
        except (TypeError, ValueError, AttributeError) as error:
            if (mistake := _explained(error)) is None:
                raise
            located = type(mistake)(f"At node {label!r}: {mistake}")
            raise located.with_traceback(error.__traceback__) from None
        draft, edges = stage._draft, self._graph.edges[label]
        if draft.options and edges:
            raise SdpgymError(f"Node {label!r} has options, so give it no children in the graph.")
        rows = {f"option {name!r} at node {label!r}": row for name, row in draft.options.items()}
        return draft, self._transitions(rows or {f"node {label!r}": edges})

    def _transitions(self, options: dict[str, Children]) -> Transitions:
        """Each option's children as arrays, given by a phrase for errors. New ones are queued."""
        rows = [
            [check_row(row, of) for row in for_each_model(children, self.shared.models)]
            for of, children in options.items()
        ]
        labels = list({child: None for models in rows for row in models for child in row})
        for label in labels:
            if label not in self._graph.edges:
                raise unknown("node", label, map(str, list(self._graph.edges)[:20]))
            if self._numbers.setdefault(label, len(self._labels)) == len(self._labels):
                self._labels.append(label)
        probabilities = [
            [[row.get(label, 0.0) for label in labels] for row in models] for models in rows
        ]
        return Transitions(
            np.array([self._numbers[label] for label in labels], int), np.array(probabilities)
        )

    def _settle(self, label: Hashable, draft: Draft, named: bool) -> None:
        """Check the node's states, and give its action a place.

        Args:
            label: The node.
            draft: What `build` said of it.
            named: Whether any node names its action. If none does, the states are the action.
        """
        missing = self.shared.objective_initial.keys() - draft.updates.keys()
        for name in missing | (self.shared.states.blocks.keys() - set(draft.states)):
            raise SdpgymError(
                f"The state {name!r} is missing from node {label!r}. Declare it at every node."
            )
        if not named:
            draft.actions = draft.states
        for name in draft.actions:
            self.actions.place(name, draft.variables[name].shape)

    def _node(self, label: Hashable, draft: Draft, transitions: Transitions) -> Node:
        outcomes = np.zeros((len(draft.outcomes), len(self.shared.randoms.names)))
        outcomes[:, draft.random_slots] = draft.outcomes
        mean, size = outcomes.mean(axis=0), abs(outcomes).mean(axis=0)
        template, wording = self._compiled(draft, np.where(abs(mean) < size / 10, size, mean))
        extremes = template.extremes[: len(mean)]
        np.maximum(extremes, abs(outcomes).max(axis=0), out=extremes)
        if self.shared.noise_process:
            in_line = transitions.children.tolist() in ([], [self._numbers[label] + 1])
            if not (draft.declares_process and in_line and len(self.root.children) == 1):
                raise SdpgymError(
                    f"A process needs a linear graph whose nodes all declare it. See {label!r}."
                )
        return Node(
            label=label,
            template=template,
            outcomes=outcomes,
            probabilities=draft.probabilities,
            transitions=transitions,
            randoms=tuple(draft.randoms),
            samplers=tuple(draft.samplers),
            unlisted=tuple(draft.continuous_slots),
            wording=wording,
            update=Terms.stack([draft.updates[name] for name in self.shared.objective_initial]),
        )

    def _compiled(self, draft: Draft, typical: Array) -> tuple[Template, Wording]:
        """A node's template and wording, which are an earlier node's where they can be.

        Args:
            draft: What `build` said of the node.
            typical: A typical size of each of the graph's random values at the node.
        """
        # Drafts that `repeat` one program need not even be compiled, if their figures are alike.
        known = self._repeated.setdefault(id(draft.variables), [])
        for template, wording, factors in known[-_MOST_TO_TRY:]:
            sizes = abs(np.array([template.program.parameters[factors], typical[factors]]))
            if (sizes.max(axis=0) <= _WIDEST_RATIO * sizes.min(axis=0)).all():
                return template, wording
        template = self._template(draft, typical)
        template = self._templates.setdefault(_digest(template, draft), template)
        names = tuple(tuple(constraint.names) for constraint in draft.constraints)
        key = template, names, tuple(draft.aliases.items())
        wording = self._wordings.setdefault(key, Wording(draft, self.shared))
        known.append((template, wording, template.program.factors))
        return template, wording

    def _template(self, draft: Draft, typical: Array) -> Template:
        def joined(parts: Iterable[Terms]) -> Terms:
            """The rows of the parts, with the options' indicators after the random values."""
            terms = Terms.stack(list(parts))
            moved = terms.parameters - FIRST_INDICATOR + len(typical)
            return replace(
                terms, parameters=np.where(moved < len(typical), terms.parameters, moved)
            ).simplified()

        def paid_under(part: str) -> Terms:
            named = (terms for name, terms in draft.costs.items() if (name or self._part) == part)
            return joined(chain.from_iterable(named)).total()

        outgoing, names = (
            _columns(draft, self.shared.states.blocks),
            [*dict.fromkeys(draft.actions)],
        )
        places = np.concatenate([[], *(self.actions.blocks[name].ravel() for name in names)])
        acting = np.array([places, _columns(draft, names)], int)
        action = Terms.diagonal(acting[1]).moved(acting[0], len(self.actions.names))
        costs, options = [*map(paid_under, self.parts)], len(draft.options)
        curved = joined(cost.outputs for cost in draft.convex_costs)
        program = Program(
            objective=Terms.stack(costs).total().simplified(),
            constraints=joined(constraint.terms for constraint in draft.constraints),
            equality=np.array(
                [c.equality for c in draft.constraints for _ in range(c.terms.size)], bool
            ),
            low=joined(draft.low),
            high=joined(draft.high),
            integer=np.array(draft.integer, bool),
            outputs=Terms.stack([Terms.diagonal(outgoing), action, *costs, curved]),
            state=self.initial,
            parameters=np.append(typical, np.full(options, 1 / max(options, 1))),
            squares=np.array([[*draft.squares], [*draft.squares.values()]], int),
        )
        curves = tuple(
            Curve(function, self.parts.index(part or self._part), outputs.size - 1, between)
            for function, part, outputs, between in draft.convex_costs
        )
        return Template(
            program=program,
            outgoing=outgoing,
            acting=acting,
            avoided=joined(draft.avoided).total(),
            variables=draft.variables,
            options=tuple(draft.options),
            extremes=np.append(0 * typical, np.ones(options)),
            curves=curves,
            recourse=_recourse_columns(draft),
        )


def _columns(draft: Draft, names: Iterable[str]) -> Array:
    """The columns of some variables, end to end."""
    symbols = (draft.variables[name].terms.symbols for name in names)
    return np.concatenate([[], *symbols]).astype(int)


def _recourse_columns(draft: Draft) -> Array:
    """`Template.recourse`. An extremum of a scenario's variables belongs to that scenario."""
    if not (later := [draft.variables[name] for name in dict.fromkeys(draft.recourse)]):
        return np.zeros((0, 0), int)
    named = np.hstack([v.terms.symbols.reshape(len(v), -1) for v in later])
    scenarios, before = np.full(len(draft.integer), -1), None
    scenarios[named] = np.arange(len(named))[:, None]
    while not np.array_equal(scenarios, before):  # type: ignore[arg-type]  # as extrema may nest
        before = scenarios.copy()
        for columns, (_, pieces, width) in draft.epigraphs:
            held = pieces.where(pieces.symbols >= 0)
            np.maximum.at(scenarios, columns[held.rows // width], scenarios[held.symbols])
    rows = [np.flatnonzero(scenarios == scenario) for scenario in range(len(named))]
    return np.array([np.resize(row, max(map(len, rows))) for row in rows], int)


def _digest(template: Template, draft: Draft) -> str:
    """A key that is the same for nodes that can share a template."""
    program = template.program
    # Scaling follows the typical case, so nodes whose figures differ widely do not share.
    magnitudes = np.log2(abs(program.parameters[program.factors]) + 1e-300) // np.log2(
        _WIDEST_RATIO
    )
    names = [*draft.variables, *draft.options, *draft.recourse]
    names += [curve.between.tobytes().hex() for curve in template.curves]
    facts = names, magnitudes.tolist(), program.equality.tolist(), program.integer.tolist()
    digest = hashlib.sha256(repr((facts, program.squares.tolist())).encode())
    for terms in program.constraints, program.low, program.high, program.outputs, template.avoided:
        for array in np.array([terms.size, len(terms.rows)]), *terms.arrays:
            digest.update(array.astype("<f8").tobytes())
    return digest.hexdigest()


def _explained(error: Exception) -> SdpgymError | None:
    """The mistake in writing a stage that an error from `build` stands for, if it is one.

    NumPy wraps our errors in its own, and Python has its own words for what expressions lack.
    """
    for candidate in error, error.__cause__:
        if isinstance(candidate, SdpgymError):
            return candidate
    if isinstance(error, AttributeError) and isinstance(error.obj, Expression):
        return SdpgymError(
            f"An expression is not an array of numbers, and has no {error.name}. Only NumPy's "
            "linear functions take it. Before sparse @ x, make the matrix dense with toarray()."
        )
    if isinstance(error, TypeError) and re.search(r"\bExpression\b", str(error)):
        return SdpgymError(
            f"An expression has no value yet, and this use of one is not linear ({error}). Write "
            "it with +, *, @, ** 2, abs, np.maximum and np.minimum, or use convex_cost()."
        )
    return None
