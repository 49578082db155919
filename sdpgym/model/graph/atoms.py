"""The functions beyond linear ones that an expression can hold: extrema, squares and products.

Each entry of such an *atom* is a symbol of its own until it reaches a cost or a constraint. There
`epigraphs` writes the extrema into the program, and `quadratics` the squares and products.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import FIXED, ONE, Array, Terms

ATOM = 2**32
"""Until a stage gives it a column, entry i of atom k >= 1 has the symbol k * ATOM + i."""
_numbers = itertools.count(1)


class Atom(NamedTuple):
    """An array in which each entry is a function of some expressions."""

    function: str
    """One of maximum, minimum, abs, square and product."""
    pieces: Terms
    """The expressions, entry by entry."""
    width: int
    """How many expressions each entry has."""

    @classmethod
    def product(cls, left: Terms, right: Terms) -> "Atom":
        """The product of each row of `left` with that of `right`."""
        if all(map(np.array_equal, left.arrays, right.arrays)):
            return cls("square", left, 1)
        size = 2 * left.size
        sides = left.moved(2 * left.rows, size), right.moved(2 * right.rows + 1, size)
        return cls("product", Terms.joined(size, sides), 2)

    @property
    def is_quadratic(self) -> bool:
        """Whether it is a square or a product, and not an extremum."""
        return self.function in ("square", "product")

    @property
    def sign(self) -> float:
        """1 for a convex extremum, and -1 for a concave one."""
        return -1.0 if self.function == "minimum" else 1.0

    def numbered(self) -> tuple[int, Terms]:
        """A number that no other atom has, and the symbols of the entries under it."""
        number = next(_numbers)
        return number, Terms.diagonal(number * ATOM + np.arange(self.pieces.size // self.width))


def is_quadratic(terms: Terms, atoms: Mapping[int, Atom]) -> Array:
    """A mask of the terms whose symbols are squares or products."""
    return np.isin(terms.symbols // ATOM, [k for k, atom in atoms.items() if atom.is_quadratic])


def linear_product(a: Terms, b: Terms) -> Terms | None:
    """Row by row, each term of one times each term of the other. None if two variables meet."""
    if np.isin(a.rows[a.symbols != ONE], b.rows[b.symbols != ONE], kind="table").any():
        return None
    right = b.take(a.rows)
    left = a.where(right.rows)
    if ((left.parameters != FIXED) & (right.parameters != FIXED)).any():
        raise SdpgymError(
            "A product of two random values must be a random value of its own. An objective state "
            "counts as one, and costs must be linear in it."
        )
    symbols = np.where(left.symbols == ONE, right.symbols, left.symbols)
    parameters = np.maximum(left.parameters, right.parameters)
    with np.errstate(invalid="ignore"):
        return Terms(a.size, left.rows, symbols, parameters, left.coefficients * right.coefficients)


def check_factors(product: Atom, atoms: Mapping[int, Atom]) -> None:
    """Refuse a product whose factors are not linear. Only a square may hold an extremum."""
    if is_quadratic(product.pieces, atoms).any():
        raise SdpgymError(
            "A product of three or more variables is not quadratic. Pay a higher power of one "
            "expression with convex_cost()."
        )
    if product.function == "product" and (product.pieces.symbols >= ATOM).any():
        raise SdpgymError(
            "A variable times abs, maximum or minimum is not convex. For a function of random "
            "values alone, transform their outcomes beforehand."
        )
