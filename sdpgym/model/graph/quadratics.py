"""Writing a quadratic cost into a program as a weighted sum of squares, which proves it convex.

Each squared expression becomes a column, and its square another, as `Program.squares` describes.
A cost that is written as squares with positive factors is taken as it stands. Any other is
multiplied out and factorised, one set of connected variables at a time.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.lp.terms import FIXED, ONE, Array, Terms, incoming
from sdpgym.model.graph.atoms import ATOM, Atom, linear_product
from sdpgym.model.graph.draft import Draft, Shared, check_finite
from sdpgym.model.graph.epigraphs import least_factors, linearise
from sdpgym.model.graph.expressions import Expression

_ROUNDING = 1e-10  # in a matrix whose diagonal is scaled to 1
_MOST_COUPLED = 2000


class _Products(NamedTuple):
    """The sum over the rows of factor * left * right. A factor holds no variable."""

    factors: Terms
    left: Terms
    right: Terms

    def where(self, kept: Array) -> "_Products":
        return _Products(*(terms.take(np.flatnonzero(kept)) for terms in self))


class _Squares(NamedTuple):
    """The sum over the rows of weight * root**2, and a linear rest."""

    weights: Terms
    roots: Terms
    rest: Terms


def write_quadratics(draft: Draft, shared: Shared) -> None:
    """Turn a finished node's quadratic costs into columns, or refuse them with the reason.

    This waits for the end of `build`, since a cost that takes several calls may be convex only as
    a whole.
    """
    while draft.quadratics:
        part = next(iter(draft.quadratics))
        terms, atoms = draft.quadratics.pop(part)
        draft.costs[part] += _as_columns(draft, shared, terms.simplified(), atoms)
    if not draft.squares:
        return
    if any(draft.integer):
        raise SdpgymError(
            "HiGHS solves no program that has both integers and quadratic costs. Pay the squares "
            "with convex_cost(), or do without the integers."
        )
    # A node that repeats another's program has outcomes of its own.
    paid = Terms.stack([terms for own in draft.costs.values() for terms in own]).total()
    paid = paid.where(np.isin(paid.symbols, [*draft.squares.values()])).simplified()
    if (least_factors(draft, paid, "A square") < 0).any():
        raise SdpgymError("A square has a negative factor, which makes the stage nonconvex.")


def _as_columns(
    draft: Draft, shared: Shared, terms: Terms, atoms: Mapping[int, Atom]
) -> list[Terms]:
    """Linear costs that sum to one row of squares and products."""
    if not len(terms.rows):
        return []
    products, is_square = _listed(terms, atoms)
    check_finite("A cost", products.left + products.right)
    plain = is_square & (_least(draft, products.factors) >= 0)
    bent = np.isin(np.arange(len(plain)), products.left.rows[products.left.symbols >= ATOM])
    if (bent & ~plain).any():
        raise SdpgymError("The square of abs, maximum or minimum can only add to a cost.")
    groups, found = _connected(products), []
    for group in np.unique(groups[~plain]):
        own = (groups == group) & ~bent
        if not (squares := _factorised(draft, products.where(own & ~plain))):
            plain &= ~own  # the plain squares may be what makes the others convex
            if not (squares := _factorised(draft, products.where(own))):
                raise _not_convex(draft, shared, products.where(own))
        found.append(squares)
    kept = products.where(plain)
    found.append(_Squares(kept.factors, _without_extrema(draft, kept.left, atoms), _nothing()))
    weights, roots, rest = (Terms.stack(field) for field in zip(*found, strict=True))
    return [_paid(draft, weights, roots.simplified()), rest.total()]


def _nothing() -> Terms:
    return Terms.constant([]).total()


def _listed(terms: Terms, atoms: Mapping[int, Atom]) -> tuple[_Products, Array]:
    """The atoms' entries that some terms use, and a mask of those that are squares."""
    symbols, rows = np.unique(terms.symbols, return_inverse=True)
    factors = replace(terms, symbols=0 * rows + ONE).moved(rows, len(symbols))
    numbers, entries = np.divmod(symbols, ATOM)
    lefts, rights = [], []
    for number in np.unique(numbers).tolist():
        _, pieces, width = atoms[number]
        first = entries[numbers == number] * width
        lefts.append(pieces.take(first))
        rights.append(pieces.take(first + width - 1))
    is_square = np.array([atoms[number].function == "square" for number in numbers.tolist()])
    sides = Terms.stack(lefts).simplified(), Terms.stack(rights).simplified()
    return _Products(factors, *sides), is_square


def _least(draft: Draft, factors: Terms) -> Array:
    """The least value of each row, which holds no variable, over all outcomes and options."""
    least, factors = np.zeros(factors.size), factors.simplified()
    least[np.unique(factors.rows)] = least_factors(draft, factors, "A square")
    return least


def _connected(products: _Products) -> Array:
    """For each product, a label that it shares with those that have a variable in common."""
    from scipy.sparse import coo_array, csgraph

    held = products.left + products.right
    held = held.where(held.symbols != ONE)
    symbols, places = np.unique(held.symbols, return_inverse=True)
    size = held.size + len(symbols)
    links = coo_array((np.ones(len(places)), (held.rows, held.size + places)), (size, size))
    return np.asarray(csgraph.connected_components(links, directed=False)[1][: held.size])


def _without_extrema(draft: Draft, roots: Terms, atoms: Mapping[int, Atom]) -> Terms:
    """The roots with columns for their extrema.

    The square of a convex function is convex if that function is never negative. A concave one
    is negated first.
    """
    held = roots.where(roots.symbols >= ATOM)
    if not len(held.rows):
        return roots
    signs = np.ones(roots.size)
    bends = [atoms[number].sign for number in (held.symbols // ATOM).tolist()]
    signs[held.rows] = np.sign(held.coefficients) * bends
    roots = linearise(draft, roots.times(signs), atoms)
    own = roots.where(np.isin(roots.rows, held.rows))
    columns = own.symbols >= 0
    bounds = Terms.stack([*draft.low, *draft.high])
    ends = bounds.take((own.symbols + len(draft.integer) * (own.coefficients < 0))[columns])
    known = (own.symbols >= ONE).all() and (np.append(own.parameters, ends.parameters) < 0).all()
    if known:
        least = own.coefficients.copy()
        least[columns] *= ends.at(np.zeros(0))
    if not known or (np.bincount(own.rows, least) < 0).any():
        raise SdpgymError(
            "The square of abs, maximum or minimum is convex only if what is squared cannot "
            "change its sign, as in np.maximum(x - 3, 0) ** 2."
        )
    return roots


def _factorised(draft: Draft, products: _Products) -> _Squares | None:
    """Some products as squares with weights that are never negative, if such are found.

    The first attempt keeps constants and random values inside the squares, as `(x - w) @ Q @
    (x - w)` needs. The second multiplies them out, as `(a - b * x) * x` does.
    """
    for attempt in _with_offsets_inside, _with_offsets_outside:
        found = attempt(products)
        if found and (_least(draft, found.weights) >= 0).all():
            return found
    return None


def _with_offsets_inside(products: _Products) -> _Squares | None:
    """Factorise for each random factor in turn. A square that several of them have is shared."""
    from scipy.sparse import csr_array

    factors, both = products.factors, products.left + products.right
    pairs, places = np.unique([both.symbols, both.parameters], axis=1, return_inverse=True)
    if pairs.shape[1] > _MOST_COUPLED:
        raise TooLargeError(
            f"A quadratic cost couples over {_MOST_COUPLED:,} variables. Write it as a sum of "
            "squares, such as ((A @ x) ** 2).sum()."
        )
    left, right = (
        csr_array((side.coefficients, (side.rows, own)), (both.size, pairs.shape[1]))
        for side, own in zip(products[1:], np.split(places, [len(products.left.rows)]), strict=True)
    )
    roots: dict[bytes, tuple[int, Array]] = {}
    weights: list[tuple[int, int, float]] = []
    for parameter in np.unique(factors.parameters).tolist():
        own = factors.where(factors.parameters == parameter)
        shares = np.bincount(own.rows, own.coefficients, own.size)
        matrix = (left.T @ right.multiply(shares[:, None])).toarray()
        if (found := _signed_squares((matrix + matrix.T) / 2)) is None:
            return None
        for weight, root in zip(*found, strict=True):
            key = (root.round(14) + 0.0).tobytes()
            weights.append((roots.setdefault(key, (len(roots), root))[0], parameter, weight))
    table = np.reshape([root for _, root in roots.values()], (len(roots), pairs.shape[1]))
    rows, columns = table.nonzero()
    listed = np.reshape(weights, (-1, 3)).T
    return _Squares(
        Terms.diagonal(ONE, listed[1], listed[2]).moved(listed[0].astype(int), len(roots)),
        Terms(len(roots), rows, pairs[0, columns], pairs[1, columns], table[rows, columns]),
        _nothing(),
    )


def _with_offsets_outside(products: _Products) -> _Squares | None:
    """Multiply out, so that only variables are squared. None if two random values meet."""
    factors, left, right = products
    (x, a), (y, b) = ((s.where(s.symbols != ONE), s.where(s.symbols == ONE)) for s in (left, right))
    second = y.take(x.rows)  # a term for each pair of a left variable and a right one
    first = x.where(second.rows)
    try:
        weights = _times(
            factors.take(first.rows),
            Terms.diagonal(ONE, first.parameters, first.coefficients),
            Terms.diagonal(ONE, second.parameters, second.coefficients),
        )
        rest = _times(factors, a, right) + _times(factors, b, x)
    except SdpgymError:
        return None
    pairs = _Products(weights, Terms.diagonal(first.symbols), Terms.diagonal(second.symbols))
    found = _with_offsets_inside(pairs)
    return found and found._replace(rest=rest.total())


def _times(product: Terms, *others: Terms) -> Terms:
    for other in others:
        found = linear_product(product, other)
        assert found is not None
        product = found
    return product


def _signed_squares(matrix: Array) -> tuple[Array, Array] | None:
    """Weights of one sign, and rows, whose weighted squares sum to a symmetric matrix.

    This is Cholesky's factorisation with pivoting. It gives None for an indefinite matrix.
    """
    from scipy.linalg import lapack

    diagonal = matrix.diagonal()
    sign, sizes = -1.0 if diagonal.sum() < 0 else 1.0, np.sqrt(abs(diagonal))
    if not matrix.any():
        return np.zeros(0), matrix[:0]
    if matrix[sizes == 0].any():
        return None
    sizes[sizes == 0] = 1
    scaled = sign * matrix / sizes / sizes[:, None]
    factor, order, rank, _ = lapack.dpstrf(scaled, tol=_ROUNDING / 100)
    rows = np.zeros((rank, len(matrix)))
    rows[:, order - 1] = np.triu(factor[:rank])
    if not abs(rows.T @ rows - scaled).max() <= _ROUNDING:
        return None
    rows = np.where(abs(rows) > 1e-15, rows * sizes, 0)
    pivots = rows[np.arange(rank), order[:rank] - 1]
    return sign * pivots**2, rows / pivots[:, None] + 0.0


def _paid(draft: Draft, weights: Terms, roots: Terms) -> Terms:
    """The sum of weight * root**2, in new columns. A root that is one column needs none."""
    lone = roots.where(np.bincount(roots.rows, minlength=roots.size)[roots.rows] == 1)
    lone = lone.where((lone.symbols >= ONE) & (lone.parameters == FIXED))
    columns, factors = np.zeros(roots.size, int), np.ones(roots.size)
    columns[lone.rows], factors[lone.rows] = lone.symbols, lone.coefficients**2
    if len(others := np.setdiff1d(np.arange(roots.size), lone.rows)):
        ends = (Terms.constant(np.full(len(others), end)) for end in (-np.inf, np.inf))
        columns[others] = draft.add_columns(next(ends), next(ends), integer=False)
        own = Expression(Terms.diagonal(columns[others]), others.shape)
        draft.add_constraint(own == Expression(roots.take(others), others.shape), implied=True)
    if len(new := np.setdiff1d(columns, [ONE, *draft.squares])):
        ends = (Terms.constant(np.full(len(new), end)) for end in (0, np.inf))
        added = draft.add_columns(next(ends), next(ends), integer=False)
        draft.squares.update(zip(new.tolist(), added.tolist(), strict=True))
    squares = np.array([draft.squares.get(column, ONE) for column in columns.tolist()], int)
    return replace(weights.times(factors), symbols=squares[weights.rows]).total()


def _not_convex(draft: Draft, shared: Shared, products: _Products) -> SdpgymError:
    held = products.left + products.right
    blocks = {name: variable.terms.symbols for name, variable in draft.variables.items()}
    blocks |= {f"{name}.incoming": incoming(own) for name, own in shared.states.blocks.items()}
    names = [draft.aliases[k] for k in np.unique(held.symbols).tolist() if k in draft.aliases]
    names = names or [name for name, own in blocks.items() if np.isin(own, held.symbols).any()]
    remedy = (
        "A square may only add to a cost or lower a profit, and a product of two variables needs "
        "their squares beside it, in the same part. An incoming state counts as a variable."
    )
    if (np.append(held.parameters, products.factors.parameters) != FIXED).any():
        remedy += " With random values, write a sum of squares whose factors are never negative."
    return SdpgymError(f"The quadratic cost in {', '.join(names):.100} is not convex. {remedy}")
