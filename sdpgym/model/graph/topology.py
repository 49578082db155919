"""The nodes of a policy graph and the probabilities of moving between them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sdpgym.checking import Discount, PositiveCount, check
from sdpgym.errors import SdpgymError
from sdpgym.model.noise import check_probabilities


class ByModel(dict[Hashable, Any]):
    """Probabilities that differ between the candidate models of a `PolicyGraph`.

    It is a dict from each model's name to that model's probabilities. It can stand for a node's
    children in a `Graph` or an option, and for the `probabilities` of `Stage.random`.
    """


Children: TypeAlias = Mapping[Any, float] | ByModel


@dataclass(frozen=True)
class Graph:
    """Where an episode begins, and for each node the probability of each child.

    What a node's probabilities lack from 1 is the chance of stopping, that is, the discount.
    A node with no children is a last one. A node's name can be any hashable value.

    Args:
        root: The probability of each first node, as {node: probability}. They must sum to 1.
        edges: For each node, the probability of each child in the same form, or a `ByModel`.
    """

    root: Children
    edges: Mapping[Any, Children]

    @classmethod
    def linear(cls, stages: int, discount: float = 1.0) -> "Graph":
        """The nodes 0, 1, ... in a row.

        Args:
            stages: How many nodes there are.
            discount: The factor by which each stage counts less than the one before.
        """
        last = check("stages", stages, PositiveCount) - 1
        weight = check("discount", discount, Discount)
        return cls({0: 1}, {t: {t + 1: weight} if t < last else {} for t in range(last + 1)})

    @classmethod
    def cyclic(cls, stages: int, discount: float) -> "Graph":
        """The nodes 0, 1, ... in a ring, for an infinite horizon.

        Args:
            stages: How many nodes there are, such as 12 for the months of a year.
            discount: The factor on every step, not on every round. It must be below 1.
        """
        size, weight = check("stages", stages, PositiveCount), check("discount", discount, Discount)
        return cls({0: 1}, {t: {(t + 1) % size: weight} for t in range(size)})

    @classmethod
    def markovian(cls, matrices: Sequence[Any], discount: float = 1.0) -> "Graph":
        """A Markov chain over a finite horizon, with the nodes (stage, Markov state).

        Args:
            matrices: A transition matrix for each stage. Entry (i, j) of matrix t is the
                probability of state j at stage t after state i at the stage before, so the first
                matrix has one row.
            discount: The factor by which each stage counts less than the one before.
        """
        weight = check("discount", discount, Discount)
        tables = check("matrices", matrices, list[list[list[float]] | list[float]])
        edges: dict[Any, Children] = {}
        parents: list[Any] = [None]
        for stage, table in enumerate(tables):
            rows = table if table and isinstance(table[0], list) else [table]
            if len(rows) != len(parents) or len(set(map(len, rows))) > 1:
                raise SdpgymError(f"Matrix {stage} needs {len(parents)} rows of equal length.")
            children = [(stage, state) for state in range(len(rows[0]))]
            for index, (parent, row) in enumerate(zip(parents, rows, strict=True)):
                probabilities = check_probabilities(row, f" in row {index} of matrix {stage}")
                edges[parent] = dict(
                    zip(children, probabilities * (weight if stage else 1), strict=True)
                )
            parents = children
        if not edges:
            raise SdpgymError("A Markovian graph needs at least one matrix.")
        return cls(edges.pop(None), edges | {leaf: {} for leaf in parents})


def for_each_model(given: Any, models: Sequence[Hashable]) -> list[Any]:
    """A list with each candidate model's probabilities.

    Args:
        given: A `ByModel`, or probabilities that all the models share.
        models: The names of the models.
    """
    if not isinstance(given, ByModel):
        return [given] * len(models)
    if set(given) != set(models):
        known = "The graph has no models=" if models == [None] else f"The models are {models}"
        raise SdpgymError(f"ByModel names {[*given]}. {known}.")
    return [given[model] for model in models]


def check_row(children: Any, of: str) -> dict[Hashable, float]:
    """Check that a node's probabilities sum to at most 1, and return those that are positive.

    Args:
        children: What the user gave as {node: probability}.
        of: Whose children they are, for errors.
    """
    if not isinstance(children, Mapping):
        raise SdpgymError(f"The children of {of} must be given as {{node: probability}}.")
    probabilities = check(f"the probabilities of {of}", [*children.values()], list[float])
    if not all(p >= 0 for p in probabilities):
        raise SdpgymError(
            f"The probabilities of {of} include {np.min(probabilities)}; none may be negative."
        )
    if sum(probabilities) > 1 + 1e-9:
        raise SdpgymError(
            f"The probabilities of {of} sum to {sum(probabilities):.12g}, which exceeds 1."
        )
    return {child: p for child, p in zip(children, probabilities, strict=True) if p > 0}
