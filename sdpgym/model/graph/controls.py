"""An env's action on a policy graph, and the program that carries it out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdpgym.lp.program import Program
from sdpgym.lp.scaling import LOOSE, scale
from sdpgym.lp.terms import ONE, Array, Terms
from sdpgym.model.graph.nodes import Node, Template
from sdpgym.model.problem import Variable

_PENALTY = 1e4
"""What straying from the action costs, as a multiple of the stage's largest cost."""
_TIE_BREAK = 1e-6
_SHARES = (-1, -0.8, -0.6, 0.6, 0.8, 1)
_EXPONENTS = (-30, -6, -1.5, 1.5, 6, 30)
_FLOAT32_ERROR = 2.0**-24
ROUNDING = 1e-5
"""The share of its range by which float32 may move an action without that counting as a repair."""


class Controls:
    """Maps [-1, 1] to the variables that an action sets, followed by a score for each option.

    A bounded range is mapped linearly. An open one, or one far wider than the model's figures, is
    mapped linearly near those figures and exponentially beyond, to 1e12 times their size.
    """

    def __init__(self, names: Sequence[str], nodes: Sequence[Node]) -> None:
        self.size = len(names)
        low, high = np.full(self.size, np.inf), np.full(self.size, -np.inf)
        self._integer, units = np.zeros(self.size, bool), np.zeros(self.size)
        for node in nodes:
            places, columns = node.template.acting
            low[places] = np.minimum(low[places], node.column_bounds[0][columns])
            high[places] = np.maximum(high[places], node.column_bounds[1][columns])
        templates = dict.fromkeys(node.template for node in nodes)
        for template in templates:
            places, columns = template.acting
            self._integer[places] |= template.program.integer[columns]
            sizes = scale(template.program.relaxed()).column_units[columns]
            units[places] = np.maximum(units[places], sizes)
        variables = [*map(Variable, names, low.tolist(), high.tolist())]
        loose = high - low > LOOSE * units
        low = np.where(loose & (low < -LOOSE * units / 2), -np.inf, low)
        high = np.where(loose & (high > LOOSE * units / 2), np.inf, high)
        self._open = ~np.isfinite(high - low)
        # Where a threshold can be crossed, float32's rounding must be undone.
        jumps = any(t.options or t.program.integer.any() for t in templates)
        self._plain = not (self._open.any() or jumps)
        self.widths = np.where(self._open, 2 * units, np.where(high > low, high - low, 1.0))
        self._origin = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
        self._centre, self._half = self._origin + self.widths / 2, self.widths / 2
        # -1 for a range that is open above, 1 for one that is open below, 0 for both.
        self._rest = np.isfinite(high) * 1.0 - np.isfinite(low)
        self.options = list({name: None for node in nodes for name in node.template.options})
        variables += [Variable(name, -1, 1) for name in self.options]
        self.variables = tuple(variables) or (Variable("unused", -1, 1),)

    def decode(self, actions: Array) -> Array:
        """The amounts that actions ask for."""
        unit = actions[..., : self.size].astype(float)
        amounts = self._amounts(unit)
        errors = abs(self._amounts(unit - np.copysign(_FLOAT32_ERROR, unit)) - amounts)
        return np.where(self._integer, amounts.round(), roundest(amounts, errors))

    def _amounts(self, unit: Array) -> Array:
        exponents = np.interp((unit - self._rest) / (1 + abs(self._rest)), _SHARES, _EXPONENTS)
        far = self._origin + self.widths * np.sinh(exponents)
        return np.where(self._open, far, self._centre + self._half * unit)

    def encode(self, amounts: Array) -> Array:
        """The actions that ask for these amounts, with every option's score at -1."""
        ratio = (amounts - self._origin) / self.widths
        share = np.interp(np.arcsinh(ratio), _EXPONENTS, _SHARES)
        unit = np.where(self._open, self._rest + share * (1 + abs(self._rest)), 2 * ratio - 1)
        actions: Array = np.full((*amounts.shape[:-1], len(self.variables)), -1, np.float32)
        actions[..., : self.size] = unit.clip(-1, 1)
        return actions

    def score_places(self, template: Template) -> Array:
        """Where a node's options have their scores in an action."""
        return np.array([self.size + self.options.index(name) for name in template.options], int)

    def carrying_out(self, template: Template, cost_unit: float) -> Program:
        """The program that finds the nearest feasible action, and its cheapest completion.

        Its last parameters are the `request`. Distance is the sum of each part's share of its
        range, at a price that no saving in the stage can outweigh, and is its last output.
        """
        program, (places, columns) = (
            tie_broken(template, cost_unit, template.program),
            template.acting,
        )
        scaled = scale(program, cost_unit)
        costs = scaled.program.objective.where(scaled.program.objective.symbols >= 0)
        largest = abs(costs.weights(template.extremes)).max(initial=1) * cost_unit
        stretch = (self.widths[places] / scaled.column_units[columns]).max(initial=1)
        if self._plain:
            program, request = program.with_parameters(np.zeros(len(self.variables)))
            asked = Terms.diagonal(ONE, request[places], self._half[places])
            asked += Terms.constant(self._centre[places])
        else:
            program, request = program.with_parameters(self._centre)
            asked = Terms.diagonal(ONE, request[places])
        program, above = program.with_columns(np.zeros(len(places)), np.inf)
        program, below = program.with_columns(np.zeros(len(places)), np.inf)
        distance = (above + below).times(1 / self.widths[places]).total()
        program = program.with_constraints(Terms.diagonal(columns) - above + below - asked, True)
        program = program.with_cost(distance.times(_PENALTY * largest * stretch))
        return replace(program, outputs=Terms.stack([program.outputs, distance]))

    def request(self, actions: Array) -> Array:
        """Actions as `carrying_out` takes them. A linear map is part of that program."""
        return actions if self._plain else self.decode(actions)


def roundest(values: Array, errors: Array) -> Array:
    """Each value as a rounder decimal number, where one lies within its error."""
    digits = -np.ceil(np.log10(4 * errors + 1e-30)) - 1
    up, down = 10.0 ** digits.clip(min=0), 10.0 ** (-digits).clip(min=0)
    rounded = (values * up / down).round() * down / up
    return np.where(abs(rounded - values) <= errors, rounded, values)


def tie_broken(template: Template, cost_unit: float, program: Program) -> Program:
    """A template's program, with a price too small to matter on what is to be avoided."""
    avoided = template.avoided.where(template.avoided.symbols >= 0)
    if not len(avoided.rows):
        return program
    sizes = abs(avoided.coefficients) * scale(program).column_units[avoided.symbols]
    return replace(
        program, objective=program.objective + avoided.times(_TIE_BREAK * cost_unit / sizes.max())
    )
