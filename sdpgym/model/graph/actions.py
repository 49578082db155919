"""The map between an env's action in [-1, 1] and amounts in the model's units."""

from collections.abc import Sequence

import numpy as np

from sdpgym.lp.program import Program
from sdpgym.lp.scaling import LOOSE, scale
from sdpgym.lp.terms import ONE, Array, Terms
from sdpgym.model.graph.nodes import Node, Template
from sdpgym.model.problem import Variable

FLOAT32_ERROR = 2.0**-24
"""The largest relative error of rounding to float32."""
# An open range maps these shares of the action to sinh(exponent) times a typical amount.
_SHARES = (-1, -0.8, -0.6, 0.6, 0.8, 1)
_EXPONENTS = (-30, -6, -1.5, 1.5, 6, 30)


class ActionCodec:
    """Encodes and decodes actions: an entry for each variable, then a score for each option.

    A bounded range is mapped linearly. An open one, or one far wider than the model's figures, is
    mapped linearly near those figures and exponentially beyond, to 1e12 times their size.

    Args:
        names: The names of the variables that an action sets, one for each entry.
        nodes: All nodes of the graph. A variable's range is the widest that it has at any.
    """

    def __init__(self, names: Sequence[str], nodes: Sequence[Node]) -> None:
        self.size = len(names)
        """How many amounts an action sets."""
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
        self._linear = not (self._open.any() or jumps)
        self.widths = np.where(self._open, 2 * units, np.where(high > low, high - low, 1.0))
        """The width of each amount's range, or twice a typical amount if the range is open."""
        self._origin = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
        self._centre, self._half = self._origin + self.widths / 2, self.widths / 2
        # The action that asks for the origin of an open range: -1 if it is open above, 1 if it is
        # open below, and 0 if both.
        self._rest = np.isfinite(high) * 1.0 - np.isfinite(low)
        self.options = list({name: None for node in nodes for name in node.template.options})
        """The names of the options, in the order of their scores."""
        variables += [Variable(name, -1, 1) for name in self.options]
        self.variables = tuple(variables) or (Variable("unused", -1, 1),)
        """The entries of an action, with their ranges in the model's units."""

    def decode(self, actions: Array) -> Array:
        """The amounts that actions ask for, with float32's rounding undone as far as can be.

        Args:
            actions: The env's actions, with their entries along the last axis.
        """
        unit = actions[..., : self.size].astype(float)
        amounts = self._amounts(unit)
        errors = abs(self._amounts(unit - np.copysign(FLOAT32_ERROR, unit)) - amounts)
        return np.where(self._integer, amounts.round(), roundest(amounts, errors))

    def _amounts(self, unit: Array) -> Array:
        exponents = np.interp((unit - self._rest) / (1 + abs(self._rest)), _SHARES, _EXPONENTS)
        far = self._origin + self.widths * np.sinh(exponents)
        return np.where(self._open, far, self._centre + self._half * unit)

    def encode(self, amounts: Array) -> Array:
        """The float32 actions that ask for amounts, with every option's score at -1.

        Args:
            amounts: Values in the model's units, with the variables along the last axis.
        """
        ratio = (amounts - self._origin) / self.widths
        share = np.interp(np.arcsinh(ratio), _EXPONENTS, _SHARES)
        unit = np.where(self._open, self._rest + share * (1 + abs(self._rest)), 2 * ratio - 1)
        actions: Array = np.full((*amounts.shape[:-1], len(self.variables)), -1, np.float32)
        actions[..., : self.size] = unit.clip(-1, 1)
        return actions

    def score_places(self, template: Template) -> Array:
        """The entries of an action that score a node's options.

        Args:
            template: The node's stage program.
        """
        return np.array([self.size + self.options.index(name) for name in template.options], int)

    def request(self, actions: Array) -> Array:
        """Actions as the values of the parameters that `with_request` adds to a program.

        Where decoding is linear the program does it, which saves the env a dozen NumPy calls.

        Args:
            actions: The env's actions, with a row for each episode.
        """
        return actions if self._linear else self.decode(actions)

    def with_request(self, program: Program, places: Array) -> tuple[Program, Terms]:
        """Give a program parameters that take a `request`.

        Args:
            program: A stage program.
            places: The entries of the action that the stage has variables for.

        Returns:
            The program, and the requested amounts at `places` in terms of its new parameters.
        """
        if not self._linear:
            program, request = program.with_parameters(self._centre)
            return program, Terms.diagonal(ONE, request[places])
        program, request = program.with_parameters(np.zeros(len(self.variables)))
        offsets = Terms.diagonal(ONE, request[places], self._half[places])
        return program, offsets + Terms.constant(self._centre[places])


def roundest(values: Array, errors: Array) -> Array:
    """Each value as a decimal number with fewer digits, where one lies within its error.

    Args:
        values: The numbers to round.
        errors: How far each may be moved.
    """
    digits = -np.ceil(np.log10(4 * errors + 1e-30)) - 1
    up, down = 10.0 ** digits.clip(min=0), 10.0 ** (-digits).clip(min=0)
    rounded = (values * up / down).round() * down / up
    return np.where(abs(rounded - values) <= errors, rounded, values)
