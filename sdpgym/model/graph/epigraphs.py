"""Writing `abs`, `maximum` and `minimum` into a linear program, where that is exact.

A maximum becomes a new column that is at least each of its pieces, and a minimum one that is at
most each. The program can set such a column to the true value, and gains nothing by any other as
long as a larger maximum, or a smaller minimum, only adds to the cost or tightens a constraint.
Every use is checked for that, in every outcome.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import FIXED, ONE, Array, Terms
from sdpgym.model.graph.atoms import ATOM, Atom, is_quadratic
from sdpgym.model.graph.draft import FIRST_INDICATOR, Draft, Epigraph
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.numpy_rules import FOR_RANDOM_VALUES

_FOR_SQUARES = "Use a random value whose outcomes are listed, or put its root inside the square."


def linearise(
    draft: Draft, terms: Terms, atoms: Mapping[int, Atom], exact_in: str | None = None
) -> Terms:
    """Replace the extrema among some terms with columns, which are added to the draft.

    Args:
        draft: The node so far. It is changed in place.
        terms: Rows that are minimised, or that must be at most 0.
        atoms: The atoms that the terms' symbols stand for.
        exact_in: Where the rows stand, such as "an equality", if they need their exact value. No
            extremum is accepted then.

    Returns:
        The same terms in the same order, with only columns as their variables.
    """
    if not atoms:
        return terms
    _check_convex(draft, terms, atoms, exact_in)
    waiting: list[tuple[Atom, Array, Array]] = []
    linear = _with_columns(draft, terms, atoms, waiting)
    for extremum, entries, columns in waiting:  # to which nested extrema are added
        pieces = _pieces(extremum, entries)
        _check_convex(draft, pieces.times(extremum.sign), atoms, None)
        pieces = _with_columns(draft, pieces, atoms, waiting)
        draft.epigraphs.append(Epigraph(columns, extremum._replace(pieces=pieces)))
        own = Expression(Terms.diagonal(columns.repeat(extremum.width)), (pieces.size,))
        others = Expression(pieces, own.shape)
        varying = ~_constant_rows(pieces)  # the constant ones are the column's bound
        smaller, larger = (others, own) if extremum.sign > 0 else (own, others)
        draft.add_constraint(smaller[varying] <= larger[varying], implied=True)
    return linear


def _pieces(extremum: Atom, entries: Array) -> Terms:
    rows = entries[:, None] * extremum.width + np.arange(extremum.width)
    return extremum.pieces.take(rows.ravel())


def _constant_rows(terms: Terms) -> Array:
    varying = (terms.symbols != ONE) | (terms.parameters != FIXED)
    return np.asarray(np.bincount(terms.rows[varying], minlength=terms.size) == 0)


def _with_columns(
    draft: Draft,
    terms: Terms,
    atoms: Mapping[int, Atom],
    waiting: list[tuple[Atom, Array, Array]],
) -> Terms:
    """The terms with a column for each extremum. New columns wait for their constraints."""
    symbols = np.where(is_quadratic(terms, atoms), ONE, terms.symbols)  # those have cancelled
    numbers, entries = np.divmod(symbols, ATOM)
    for number in np.unique(numbers[numbers > 0]).tolist():
        extremum, used = atoms[number], entries[numbers == number]
        count = extremum.pieces.size // extremum.width
        columns = draft.atom_columns.setdefault(number, np.full(count, -1))
        if len(new := np.unique(used[columns[used] < 0])):
            columns[new] = draft.add_columns(*_bounds(extremum, new), integer=False)
            waiting.append((extremum, new, columns[new]))
        symbols[numbers == number] = columns[used]
    return replace(terms, symbols=symbols)


def _bounds(extremum: Atom, entries: Array) -> tuple[Terms, Terms]:
    """The lower and upper bounds that the constant pieces give some entries."""
    pieces = _pieces(extremum, entries).times(extremum.sign)
    constant = _constant_rows(pieces)
    values = np.where(constant, pieces.where(constant[pieces.rows]).at(np.zeros(0)), -np.inf)
    tight = values.reshape(len(entries), -1).max(axis=1)
    if (
        not (tight < np.inf).all()
        or (constant.reshape(len(entries), -1).all(axis=1) & np.isinf(tight)).any()
    ):
        raise SdpgymError(f"A {extremum.function} is infinite.")
    ends = tight * extremum.sign, np.full(len(entries), np.inf * extremum.sign)
    low, high = map(Terms.constant, ends[:: int(extremum.sign)])
    return low, high


def _check_convex(
    draft: Draft, terms: Terms, atoms: Mapping[int, Atom], exact_in: str | None
) -> None:
    """Refuse rows in which a maximum can have a negative factor, or a minimum a positive one."""
    terms = terms.where(terms.symbols >= ATOM).simplified()
    for number in np.unique(terms.symbols // ATOM).tolist():
        extremum = atoms[number]
        name = extremum.function
        if extremum.is_quadratic:
            raise SdpgymError(
                "A square or a product of two variables can only be added to a cost or a profit. "
                "HiGHS takes no quadratic constraint, so it cannot stand in require(), avoid(), "
                "convex_cost(), abs, maximum or minimum. An incoming state counts as a variable."
            )
        if exact_in:
            raise SdpgymError(
                f"{name} is not linear, so it cannot stand in {exact_in}. Declare a variable that "
                f"is {'>=' if extremum.sign > 0 else '<='} it, and see that the costs push that "
                f"variable {'down' if extremum.sign > 0 else 'up'}. {FOR_RANDOM_VALUES}"
            )
        own = terms.where(terms.symbols // ATOM == number).times(extremum.sign)
        side = ">=" if extremum.sign > 0 else "<="
        remedy = f"If that is never negative, multiply a variable that is {side} the {name}."
        if (least_factors(draft, own, name, remedy) < 0).any():
            allowed = "a cost, or the smaller" if extremum.sign > 0 else "a profit, or the larger"
            raise SdpgymError(
                f"{name} makes the stage nonconvex here. It can only add to {allowed} side of a "
                "constraint, with a factor that is never negative. Model any other use with an "
                f"integer variable. {FOR_RANDOM_VALUES}"
            )


def least_factors(draft: Draft, terms: Terms, what: str, remedy: str = "") -> Array:
    """The least factor of each symbol in each row, over all outcomes and options.

    Args:
        draft: The node so far.
        terms: Simplified terms. The result follows their order.
        what: What the symbols stand for, as the subject of an error.
        remedy: What that error is to advise, if a factor is a continuous random value.
    """
    if np.isin(terms.parameters, draft.continuous_slots).any():
        raise SdpgymError(
            f"{what} is multiplied by a continuous random value or an objective state, whose sign "
            f"is not known. {remedy or _FOR_SQUARES}"
        )
    keys, pairs = np.unique([terms.rows, terms.symbols], axis=1, return_inverse=True)
    parameters, places = np.unique(terms.parameters, return_inverse=True)
    factors = np.zeros((keys.shape[1], len(parameters)))
    factors[pairs.ravel(), places] = terms.coefficients
    is_option = parameters >= FIRST_INDICATOR
    random = (parameters != FIXED) & ~is_option
    outcomes = draft.outcomes[:, [*map(draft.random_slots.index, parameters[random].tolist())]]
    least = factors[:, parameters == FIXED].sum(axis=1)
    if random.any():
        least += [(outcomes @ row).min() for row in factors[:, random]]
    # At most one of the indicators is 1, since the option may be one that is not among them.
    return np.asarray(least + factors[:, is_option].min(axis=1, initial=0))
