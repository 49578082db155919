"""The time-series approach: a process that is affine in its past becomes part of the state."""

from dataclasses import replace

import numpy as np

from sdpgym.lp.terms import FIXED, ONE, Terms, incoming
from sdpgym.model.columns import Array
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.nodes import Template
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.processes import AffineProcess


def obstacle(graph: PolicyGraph) -> str | None:
    """Why the graph's process cannot be a state, or None if it can."""
    assert graph.noise_process is not None
    slots, process = graph.noise_process
    if not isinstance(process, AffineProcess):
        return "the process is not affine in its last state"
    if any(np.isin(node.update.parameters, slots).any() for node in graph.nodes):
        return "the process moves an objective state"
    for program in (template.program for template in graph.templates):
        if np.isin(
            np.concatenate([program.factors, program.low.parameters, program.high.parameters]),
            slots,
        ).any():
            return "the process stands in a coefficient or a bound, not only in right-hand sides"
    return None


def as_state(
    template: Template, slots: Array, pattern: Array, initial: Array, typical: Array
) -> Template:
    """The template with the process as further states, which follow x = A x_before + b.

    The process's own random values become b. Those entries of A that `pattern` lists become
    new random values, with the `typical` sizes.
    """
    program, states = template.program, len(template.outgoing)
    width = len(program.parameters) - len(template.options)
    program, added = program.with_columns(np.full(len(slots), -np.inf), np.inf)
    column_of = np.full(len(program.parameters) + 1, ONE)
    column_of[slots] = added.symbols

    def shifted(terms: Terms) -> Terms:
        return replace(
            terms, parameters=terms.parameters + len(typical) * (terms.parameters >= width)
        )

    def rewritten(terms: Terms) -> Terms:
        columns = column_of[terms.parameters]
        symbols = np.where(columns == ONE, terms.symbols, columns)
        return shifted(
            replace(
                terms, symbols=symbols, parameters=np.where(columns == ONE, terms.parameters, FIXED)
            )
        )

    carried = Terms.diagonal(incoming(states + pattern[1]), width + np.arange(len(typical)))
    rows = added - carried.moved(pattern[0], len(slots)) - Terms.diagonal(ONE, slots)
    program = program.rewritten(rewritten).with_constraints(rows, True)
    outgoing, rest = (
        program.outputs.take(part) for part in np.split(np.arange(program.outputs.size), [states])
    )
    program = replace(
        program,
        low=shifted(program.low),
        high=shifted(program.high),
        outputs=Terms.stack([outgoing, added, rest]),
        state=initial,
        parameters=np.insert(program.parameters, width, typical),
    )
    extremes = np.insert(template.extremes, width, typical)
    return replace(
        template,
        program=program,
        extremes=extremes,
        outgoing=np.append(template.outgoing, added.symbols),
    )


def naming(template: Template, states: int, entries: dict[str, Array]) -> Template:
    """The template with the process's columns under its names, so that simulations show it."""
    columns = template.outgoing[states:]
    named = {n: Expression(Terms.diagonal(columns[e]), e.shape, n) for n, e in entries.items()}
    return replace(template, variables=template.variables | named)
