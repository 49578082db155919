"""A policy graph with its states in binary digits."""

from dataclasses import replace

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import FIXED, ONE, Terms, incoming
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Template
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym_agents.sddp.transforms.graphs import Forms

_MOST_BITS = 24


class Binary:
    """Each state as its lowest value plus a step times a number in binary digits.

    Lagrangian cuts are tight at binary states (Zou, Ahmed and Sun, 2019). An integer state has
    the step 1 and loses nothing. Any other is confined to a grid, which changes the problem.
    """

    def __init__(self, graph: PolicyGraph, precision: float) -> None:
        whole = graph.integer_states
        low, high = graph.state_bounds
        self._steps = np.where(whole, 1.0, precision)
        self._low = np.where(whole, np.ceil(low), low)
        counts = np.ceil(np.log2(np.floor((high - self._low) / self._steps + 1e-9).clip(min=1) + 1))
        for state in np.flatnonzero(counts > _MOST_BITS):
            raise SdpgymError(
                f"The state {graph.states.names[state]!r} would need over {_MOST_BITS} binary "
                "digits. Give it closer bounds or raise precision, and put a process on a lattice."
            )
        self._owners = np.repeat(np.arange(len(counts)), counts.astype(int))
        self._powers = np.arange(len(self._owners)) - self._owners.searchsorted(self._owners)
        places = (graph.initial - self._low) / self._steps
        for state in np.flatnonzero(abs(places - places.round()) > 1e-6):
            raise SdpgymError(
                f"The initial value of {graph.states.names[state]!r} is not a whole number of "
                f"steps of {self._steps[state]:g} above its lowest. Change the option precision."
            )
        initial = self.digits(graph.initial)
        changed = {template: self._template(template, initial) for template in graph.templates}
        bits = zip(self._owners, self._powers, strict=True)
        names = [f"{graph.states.names[state]}_bit{power}" for state, power in bits]
        nodes = [replace(node, template=changed[node.template]) for node in graph.nodes]
        binary = graph.with_nodes(nodes, (names, initial))
        self.forms = Forms(binary, binary, self.digits, bool(whole.all()))

    def digits(self, states: Array) -> Array:
        """The binary form of states, each rounded to its grid."""
        numbers = ((states - self._low) / self._steps).round().astype(int)
        if (numbers >> np.bincount(self._owners, minlength=len(self._low))).any():
            raise SdpgymError("A policy on binarised states cannot act outside their bounds.")
        return np.asarray(numbers[..., self._owners] >> self._powers & 1, float)

    def _value(self, symbols: Array) -> Terms:
        """Each state, in terms of the symbols of the digits."""
        worth = self._steps[self._owners] * 2.0**self._powers
        digits = Terms.diagonal(symbols, FIXED, worth).moved(self._owners, len(self._low))
        return digits + Terms.constant(self._low)

    def _template(self, template: Template, initial: Array) -> Template:
        before = self._value(incoming(np.arange(len(initial))))

        def substituted(terms: Terms) -> Terms:
            old = terms.where(terms.symbols < ONE)
            new = before.take(incoming(old.symbols)).times(old.coefficients)
            new = replace(new, parameters=old.parameters[new.rows])
            return terms.where(terms.symbols >= ONE) + new.moved(old.rows[new.rows], old.size)

        program, digits = template.program.rewritten(substituted).with_columns(0 * initial, 1, True)
        after = self._value(digits.symbols) - Terms.diagonal(template.outgoing)
        rest = program.outputs.take(np.arange(len(self._low), program.outputs.size))
        program = program.with_constraints(after, True)
        program = replace(program, outputs=Terms.stack([digits, rest]), state=initial)
        return replace(template, program=program, outgoing=digits.symbols)
