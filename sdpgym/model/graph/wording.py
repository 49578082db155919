"""A stage program in the user's own terms, for messages and files."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sdpgym.lp.terms import FIXED, ONE, Terms, incoming
from sdpgym.model.graph.atoms import Atom
from sdpgym.model.graph.constraints import Constraint
from sdpgym.model.graph.draft import FIRST_INDICATOR, Draft, Shared
from sdpgym.model.graph.expressions import indexed_names

_MOST_TERMS = 8  # that a sum shows
_MOST_NESTED = 2  # extrema within each other that are written out


class Wording:
    """Names a node's columns and rows, and writes its constraints out as they were stated.

    A program that is derived from the node's has the same first columns and rows, so their numbers
    hold there too. Nothing is worked out until it is asked for.

    Args:
        draft: What `build` said of the node.
        shared: The graph's states and random values.
    """

    def __init__(self, draft: Draft, shared: Shared) -> None:
        self._draft = replace(
            draft, outcomes=np.zeros(0), probabilities=np.zeros(0), samplers=[], convex_costs=[]
        )
        self._states, self._randoms = shared.states, shared.randoms

    @cached_property
    def columns(self) -> list[str]:
        """The name of each column, such as `flow[2]`, `volume.outgoing` or `abs(x - 3)`."""
        return [self._symbol(column, _MOST_NESTED) for column in range(len(self._draft.integer))]

    @cached_property
    def rows(self) -> list[str]:
        """The name of each row: the user's, or else its constraint's place among the node's."""
        usual: list[str] = []
        stated = 0
        for place, constraint in enumerate(self._draft.constraints):
            implied = place in self._draft.implied
            stated += not implied
            base = f"definition{place + 1 - stated}" if implied else f"constraint{stated}"
            usual += indexed_names(base, constraint.shape)
        return [given or name for given, name in zip(self.given_names, usual, strict=True)]

    @property
    def given_names(self) -> list[str]:
        """The user's name for each row, or "" if it has none."""
        return [name for c in self._draft.constraints for name in c.names or [""] * c.terms.size]

    @cached_property
    def named_rows(self) -> dict[str, np.ndarray]:
        """The numbers of the rows under each name, in the shape of their constraint.

        Several constraints of one name are stacked, or laid end to end if their shapes differ.
        """
        constraints, found = self._draft.constraints, {}
        for name, places in self._draft.named.items():
            spans = (np.arange(*self._first_rows[k : k + 2]) for k in places)
            found[name] = [
                x.reshape(constraints[k].shape) for x, k in zip(spans, places, strict=True)
            ]
        for row, name in enumerate([] if found else self.given_names):  # a file names each row
            found.setdefault(name, []).append(np.array(row))
        found.pop("", None)
        return {name: _together(rows) for name, rows in found.items()}

    @cached_property
    def right_side_signs(self) -> np.ndarray:
        """What each row gains from one more unit on its right-hand side, as it was written."""
        flipped = (np.broadcast_to(c.flipped, c.terms.size) for c in self._draft.constraints)
        return np.where(np.concatenate([[], *flipped]), 1.0, -1.0)

    def constraint(self, row: int) -> str | None:
        """A row as an equation or inequality, or None if it is not one that the user stated.

        Args:
            row: Its number in the program.
        """
        place = int(self._first_rows.searchsorted(row, "right")) - 1
        if place == len(self._draft.constraints) or place in self._draft.implied:
            return None
        return self._written(self._draft.constraints[place], row - int(self._first_rows[place]))

    def bound(self, column: int, upper: bool) -> str | None:
        """A variable's bound as an inequality, or None if the user did not declare the column.

        Args:
            column: Its number in the program.
            upper: Whether it is the upper bound.
        """
        if column not in self._declared:
            return None
        bounds = self._bounds[upper]
        value = self._sum(bounds.where(bounds.rows == column), _MOST_NESTED)
        return f"{self._declared[column]} {'<=' if upper else '>='} {value}"

    def variable(self, column: int) -> str | None:
        """A variable's name, or None if the user did not declare the column.

        Args:
            column: Its number in the program.
        """
        return self._declared.get(column) if column >= 0 else None

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.cumsum([0, *(constraint.terms.size for constraint in self._draft.constraints)])

    @cached_property
    def _bounds(self) -> tuple[Terms, Terms]:
        return Terms.stack(self._draft.low), Terms.stack(self._draft.high)

    @cached_property
    def _declared(self) -> dict[int, str]:
        """The names of the user's variables and incoming states, by symbol."""
        names: dict[int, str] = {}
        for name, variable in self._draft.variables.items():
            base = f"{name}.outgoing" if name in self._draft.states else name
            names |= zip(
                variable.terms.symbols.tolist(), indexed_names(base, variable.shape), strict=True
            )
        for name, places in self._states.blocks.items():
            entries = indexed_names(f"{name}.incoming", places.shape)
            names |= zip(incoming(places.ravel()).tolist(), entries, strict=True)
        return names | self._draft.aliases

    @cached_property
    def _parameters(self) -> dict[int, str]:
        """The names of the random values and of the options' indicators, by number."""
        names = dict(enumerate(self._draft.options, FIRST_INDICATOR))
        for name, places in self._randoms.blocks.items():
            names |= zip(places.ravel().tolist(), indexed_names(name, places.shape), strict=True)
        return names

    @cached_property
    def _extrema(self) -> dict[int, tuple[Atom, int]]:
        """By column, the extremum that it stands for and its entry in that."""
        return {
            column: (extremum, entry)
            for columns, extremum in self._draft.epigraphs
            for entry, column in enumerate(columns.tolist())
        }

    @cached_property
    def _squares(self) -> dict[int, str]:
        """Names for the columns that are added for quadratic costs."""
        names = {}
        for place, (root, square) in enumerate(self._draft.squares.items(), 1):
            if root not in self._extrema:
                names[root] = f"squared{place}"
            names[square] = f"square{place}"
        return names

    def _written(self, constraint: Constraint, row: int) -> str:
        terms, larger = constraint.terms, constraint.subtracted
        own = terms.rows == row
        sides = terms.where(own & ~larger), terms.where(own & larger).times(-1.0)
        small, large = (self._sum(side, _MOST_NESTED) for side in sides)
        if np.broadcast_to(constraint.flipped, terms.size)[row]:
            text = f"{large} >= {small}"
        else:
            text = f"{small} {'==' if constraint.equality else '<='} {large}"
        return f"{name}: {text}" if constraint.names and (name := constraint.names[row]) else text

    def _sum(self, terms: Terms, depth: int) -> str:
        """All the terms as one sum, in the order in which they were written."""
        totals: dict[tuple[int, int], float] = {}
        for _, symbol, parameter, number in zip(*(a.tolist() for a in terms.arrays), strict=True):
            totals[parameter, symbol] = totals.get((parameter, symbol), 0.0) + number
        kept = [(*key, number) for key, number in totals.items() if number]
        text = ""
        for parameter, symbol, number in kept[:_MOST_TERMS]:
            factors = [self._parameters[parameter]] if parameter != FIXED else []
            factors += [self._symbol(symbol, depth)] if symbol != ONE else []
            if abs(number) != 1 or not factors:
                factors.insert(0, f"{abs(number):.10g}")
            sign = (" - " if number < 0 else " + ") if text else "-" * (number < 0)
            text += sign + " * ".join(factors)
        more = len(kept) - _MOST_TERMS
        return f"{text} + ({more} more)" if more > 0 else text or "0"

    def _symbol(self, symbol: int, depth: int) -> str:
        if symbol in self._declared:
            return self._declared[symbol]
        if symbol in self._squares:
            return self._squares[symbol]
        (function, pieces, width), entry = self._extrema[symbol]
        count = 0 if not depth else 1 if function == "abs" else min(width, _MOST_TERMS)
        rows = range(entry * width, entry * width + count)
        shown = [self._sum(pieces.where(pieces.rows == row), depth - 1) for row in rows]
        whole = count == (1 if function == "abs" else width)
        return f"{function}({', '.join(shown if whole else [*shown, '...'])})"


def _together(arrays: list[np.ndarray]) -> np.ndarray:
    if len({array.shape for array in arrays}) > 1:
        return np.concatenate([array.ravel() for array in arrays])
    return np.stack(arrays) if len(arrays) > 1 else arrays[0]
