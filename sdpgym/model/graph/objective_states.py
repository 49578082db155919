"""Declaring objective states, and checking that a node's value is concave in them.

An objective state (Downward, Dowson and Baucke, 2020) stands among the graph's random values, so
programs, observations and simulations treat it as one. It is not drawn, but follows from its value
at the node before. If that update is affine, and the state only multiplies costs, each cost-to-go
is a least value of functions that are affine in it, and so concave.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import FIXED, ONE, Array, Terms, incoming
from sdpgym.model.graph.atoms import ATOM
from sdpgym.model.graph.draft import Draft, Shared, check_finite
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.outcomes import listed

_BEFORE = ATOM // 2
"""In a user's update, entry k of the earlier value has the symbol _BEFORE + k."""


def declare(
    draft: Draft, shared: Shared, name: str, initial: Array, update: Callable[[Any], Any] | None
) -> Expression:
    """Add an objective state to a node, and return its value there.

    Args:
        draft: The node so far. It is changed in place.
        shared: What the graph's nodes have in common.
        name: The state's name.
        initial: Its value before the first node.
        update: As `Stage.objective_state` takes it.
    """
    if not np.array_equal(shared.objective_initial.setdefault(name, initial), initial):
        raise SdpgymError(f"{name} has another initial value here than at an earlier node.")
    places = shared.objective_states.place(name, initial.shape).ravel()
    before = Expression(Terms.diagonal(_BEFORE + places), initial.shape, name)
    terms = _affine(draft, shared, name, before, update(before) if update else before)
    symbols = np.where(terms.symbols == ONE, ONE, incoming(terms.symbols - _BEFORE))
    draft.updates[name] = terms = replace(terms, symbols=symbols)

    value = listed(draft, shared, name, initial[None])
    draft.continuous_slots += value.terms.parameters.tolist()
    # The outcomes hold a typical value, by which programs are scaled: one step from the start.
    randoms = np.zeros((len(draft.outcomes), len(shared.randoms.names)))
    randoms[:, draft.random_slots] = draft.outcomes
    starts = np.tile(initial_values(shared), (len(randoms), 1))
    draft.outcomes[:, draft.outcomes.shape[1] - initial.size :] = terms.at_each(randoms, starts)
    return value


def initial_values(shared: Shared) -> Array:
    """The values of all objective states before the first node, end to end."""
    return np.concatenate([[], *map(np.ravel, shared.objective_initial.values())])


def slots_of(shared: Shared) -> Array:
    """The positions of all objective states among the graph's random values."""
    blocks = shared.randoms.blocks
    own = (blocks[name].ravel() for name in shared.objective_initial if name in blocks)
    return np.concatenate([[], *own]).astype(int)


def _affine(draft: Draft, shared: Shared, name: str, before: Expression, given: Any) -> Terms:
    """The terms that a user's update returned, or an error unless they are affine in `before`."""
    after, subject = Expression.of(given), f"The update of {name}"
    if after.shape != before.shape:
        raise SdpgymError(f"{subject} has shape {after.shape}, but its initial is {before.shape}.")
    terms = after.terms.simplified()
    check_finite(subject, terms)
    if (terms.symbols >= ATOM).any():
        raise SdpgymError(
            f"{subject} must be affine in its earlier value, or the cost-to-go is not concave in "
            "it. It can hold no clip, abs, maximum, minimum or square. Use process() for those."
        )
    if not np.isin(terms.symbols, [ONE, *before.terms.symbols]).all():
        raise SdpgymError(f"{subject} holds a variable, but no decision can move it. Use state().")
    drawn = np.setdiff1d(draft.random_slots, slots_of(shared))
    if not np.isin(terms.parameters, [FIXED, *drawn]).all():
        raise SdpgymError(
            f"{subject} can hold only its own earlier value and this node's random values. Put "
            "objective states that move together into one array."
        )
    return terms


def check_costs_only(draft: Draft, shared: Shared) -> None:
    """Refuse a finished node in which an objective state does more than multiply costs."""
    if not draft.updates:
        return
    rows = {place: constraint.terms for place, constraint in enumerate(draft.constraints)}
    defining = Terms.stack([rows.pop(place) for place in draft.implied]).simplified()
    stated = Terms.stack([*draft.low, *draft.high, *rows.values()]).simplified()
    symbols = Terms.stack([stated, defining, *chain(*draft.costs.values())]).symbols
    if (symbols >= _BEFORE).any():
        raise SdpgymError(
            "The earlier value of an objective state stands outside its update. To use it, keep it "
            "as a further entry of the state."
        )
    for name in draft.updates:
        slots = shared.randoms.blocks[name]
        if np.isin(stated.parameters, slots).any():
            raise SdpgymError(
                f"The objective state {name} stands in a constraint or a bound, but it may enter "
                "only the costs. Declare it with process(), or with state() if it is only added."
            )
        if np.isin(defining.parameters, slots).any():
            raise SdpgymError(
                f"The objective state {name} stands within abs, maximum, minimum, a square or "
                "convex_cost(), so the cost-to-go may not be concave in it. It can only multiply "
                "a linear expression in a cost or a profit. Use process() for any other use."
            )
