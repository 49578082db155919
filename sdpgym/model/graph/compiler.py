"""Compiling a policy graph to arrays."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError, unknown
from sdpgym.lp.program import Program
from sdpgym.lp.terms import Array, Terms
from sdpgym.model.graph.curves import Curve
from sdpgym.model.graph.draft import FIRST_INDICATOR, Draft, Layout, Shared
from sdpgym.model.graph.nodes import Node, Template, Transitions
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import Children, Graph, check_row, for_each_model

_MOST_TO_TRY = 16
_NO_RECOURSE = np.zeros((0, 0), int)


class Compiler:
    """Builds every node that can be reached, in breadth-first order."""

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
        named = (part or self._part for draft, _ in built for part in draft.costs)
        self.parts = tuple(dict.fromkeys(named)) or (part,)
        has_actions = any(draft.actions for draft, _ in built)
        for label, (draft, _) in zip(self._labels, built, strict=True):
            self._settle(label, draft, has_actions)
        self._templates: dict[str, Template] = {}
        self._repeated: dict[int, list[tuple[Template, Array]]] = {}
        self.nodes = [self._node(label, *x) for label, x in zip(self._labels, built, strict=True)]

    def _build(
        self, build: Callable[[Stage, Any], object], label: Hashable
    ) -> tuple[Draft, Transitions]:
        stage = Stage(self.shared)
        try:
            build(stage, label)
        except SdpgymError as error:
            raise type(error)(f"At node {label!r}: {error}").with_traceback(
                error.__traceback__
            ) from None
        draft, edges = stage._draft, self._graph.edges[label]
        if draft.options and edges:
            raise SdpgymError(f"Node {label!r} has options, so give it no children in the graph.")
        rows = {f"option {name!r} at node {label!r}": row for name, row in draft.options.items()}
        return draft, self._transitions(rows or {f"node {label!r}": edges})

    def _transitions(self, options: dict[str, Children]) -> Transitions:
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
        """Check the node's states, and give its action a place."""
        for name in self.shared.states.blocks.keys() - set(draft.states):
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
        template = self._shared_template(draft, np.where(abs(mean) < size / 10, size, mean))
        extremes = template.extremes[: len(mean)]
        np.maximum(extremes, abs(outcomes).max(axis=0), out=extremes)
        unlisted = [slot for slots, _ in draft.samplers for slot in slots.tolist()]
        if followed := self.shared.noise_process:
            unlisted += followed.slots.tolist()
            in_line = transitions.children.tolist() in ([], [self._numbers[label] + 1])
            if not (draft.follows and in_line and len(self.root.children) == 1):
                raise SdpgymError(
                    f"A process needs a linear graph whose nodes all declare it. See {label!r}."
                )
        extras = (*draft.randoms,), (*draft.samplers,), (*unlisted,)
        return Node(label, template, outcomes, draft.probabilities, transitions, *extras)

    def _shared_template(self, draft: Draft, typical: Array) -> Template:
        """Drafts that `repeat` one program are compiled once, if their figures are alike."""
        known = self._repeated.setdefault(id(draft.variables), [])
        for template, factors in known[-_MOST_TO_TRY:]:
            sizes = abs(np.array([template.program.parameters[factors], typical[factors]]))
            if (sizes.max(axis=0) <= 256 * sizes.min(axis=0)).all():
                return template
        template = self._template(draft, typical)
        template = self._templates.setdefault(template.digest, template)
        known.append((template, template.program.factors))
        return template

    def _template(self, draft: Draft, typical: Array) -> Template:
        def joined(parts: Sequence[Terms]) -> Terms:
            terms = Terms.stack(parts)
            moved = terms.parameters - FIRST_INDICATOR + len(typical)
            return replace(
                terms, parameters=np.where(moved < len(typical), terms.parameters, moved)
            ).simplified()

        def columns(names: Any) -> Array:
            return np.concatenate([[], *(draft.variables[n].terms.symbols for n in names)]).astype(
                int
            )

        outgoing, names = columns(self.shared.states.blocks), [*dict.fromkeys(draft.actions)]
        places = np.concatenate([[], *(self.actions.blocks[name].ravel() for name in names)])
        acting = np.array([places, columns(names)], int)
        action = Terms.diagonal(acting[1]).moved(acting[0], len(self.actions.names))
        costs = [
            joined(
                [t for name, ts in draft.costs.items() if (name or self._part) == part for t in ts]
            ).total()
            for part in self.parts
        ]
        curved = joined([terms for _, _, terms, _ in draft.curves])
        program = Program(
            objective=Terms.stack(costs).total().simplified(),
            constraints=joined([constraint.terms for constraint in draft.constraints]),
            equality=np.array(
                [c.equality for c in draft.constraints for _ in range(c.terms.size)], bool
            ),
            low=joined(draft.low),
            high=joined(draft.high),
            integer=np.array(draft.integer, bool),
            outputs=Terms.stack([Terms.diagonal(outgoing), action, *costs, curved]),
            state=self.initial,
            parameters=np.append(
                typical, np.full(len(draft.options), 1 / max(len(draft.options), 1))
            ),
        )
        avoided = joined(draft.avoided).total()
        # Scaling follows the typical case, so nodes whose figures differ widely do not share.
        sizes = abs(program.parameters[program.factors])
        magnitudes = (np.log2(sizes + 1e-300) // 8).tolist()
        digest = _digest(
            program,
            avoided,
            [
                *draft.variables,
                *draft.options,
                *draft.recourse,
                *(c[3].tobytes().hex() for c in draft.curves),
                *map(str, magnitudes),
            ],
        )
        extremes = np.append(0 * typical, np.ones(len(draft.options)))
        curves = tuple(
            Curve(function, self.parts.index(part or self._part), terms.size - 1, between)
            for function, part, terms, between in draft.curves
        )
        later = [draft.variables[name] for name in dict.fromkeys(draft.recourse)]
        recourse = np.hstack([v.terms.symbols.reshape(len(v), -1) for v in later] or [_NO_RECOURSE])
        about = draft.variables, (*draft.options,), digest, extremes, curves, recourse
        return Template(program, outgoing, acting, avoided, *about)


def _digest(program: Program, avoided: Terms, names: list[str]) -> str:
    digest = hashlib.sha256(
        repr([names, program.equality.tolist(), program.integer.tolist()]).encode()
    )
    for terms in program.constraints, program.low, program.high, program.outputs, avoided:
        for array in np.array([terms.size, len(terms.rows)]), *terms.arrays:
            digest.update(array.astype("<f8").tobytes())
    return digest.hexdigest()
