"""The joint outcomes of a node's independent random values."""

from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.lp.terms import ONE, Array, Terms
from sdpgym.model.graph.draft import Draft, Shared
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.topology import for_each_model
from sdpgym.model.noise import check_probabilities

_MOST_OUTCOME_VALUES = 20_000_000


def listed(
    draft: Draft, shared: Shared, name: str, values: Array, probabilities: Any = None
) -> Expression:
    """Add a random value to a node, and return it.

    Args:
        draft: The node so far. It is changed in place.
        shared: What the graph's nodes have in common.
        name: The value's name.
        values: Its outcomes, along the first axis.
        probabilities: As `Stage.random` takes them.
    """
    probabilities = _checked(shared, name, len(values), probabilities)
    places = shared.randoms.place(name, values.shape[1:])
    _cross(draft, values.reshape(len(values), places.size), probabilities)
    draft.randoms.append(name)
    draft.random_slots += places.ravel().tolist()
    return Expression(Terms.diagonal(ONE, places), places.shape, name)


def _checked(shared: Shared, name: str, count: int, probabilities: Any) -> Array:
    """Shape (models, count): the probabilities of a random value's outcomes."""
    given = np.full(count, 1 / count) if probabilities is None else probabilities
    rows = [check_probabilities(p, f" of {name}") for p in for_each_model(given, shared.models)]
    if any(row.shape != (count,) for row in rows):
        raise SdpgymError(f"{name} has {count} outcomes, and needs as many probabilities.")
    table = np.array(rows)
    if len(table) > 1 and not table.any(axis=0).all():
        raise SdpgymError(
            f"Every model rules out outcome {table.any(axis=0).argmin()} of {name}, "
            "so no belief could follow from seeing it. Remove it, or give it a chance in some "
            "model."
        )
    return table


def _cross(draft: Draft, values: Array, probabilities: Array) -> None:
    """Pair every outcome so far with every new one."""
    count = len(draft.outcomes) * len(values)
    if count * (draft.outcomes.shape[1] + values.shape[1]) > _MOST_OUTCOME_VALUES:
        raise TooLargeError(
            f"The random values make {count:,} joint outcomes. Give one array of samples."
        )
    old, new = np.divmod(np.arange(count), len(values))
    joint = draft.probabilities[:, old] * probabilities[:, new]
    possible = joint.any(axis=0)
    draft.outcomes = np.hstack([draft.outcomes[old], values[new]])[possible]
    draft.probabilities = joint[:, possible]
