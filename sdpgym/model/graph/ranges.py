"""The range of a graph's objective states: a box for each node, which no update leads out of.

From anywhere in a node's box, every outcome of every child leads into that child's box. Those
conditions are linear in the boxes' ends, so the smallest boxes solve one linear program, on a
cyclic graph too. Nodes with the same children share their cuts, and so have one box.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdpgym.lp.terms import ONE, Array, incoming
from sdpgym.model.graph.draft import ObjectiveStates
from sdpgym.model.graph.nodes import Node, Transitions

_ROUNDING = 1e-9


class Ranges(NamedTuple):
    """Boxes around the objective states y, in the coordinates u for which y = basis @ u."""

    basis: Array
    """Shape (objective states, objective states). A typical u is about 1."""
    boxes: Array
    """Shape (nodes, 2, objective states): the lowest and the highest u at each node."""

    def coordinates(self, points: Array) -> Array:
        """The coordinates u of some objective states.

        Args:
            points: Their values, along the last axis.
        """
        return np.asarray(points @ np.linalg.inv(self.basis).T)

    def holds(self, nodes: Array | int, points: Array, tolerance: float) -> Array:
        """Whether each row of objective states lies in its node's box.

        Args:
            nodes: The position of each row's node, or of the one node of all rows.
            points: The values of the objective states.
            tolerance: How far outside a row may lie, as a share of its size.
        """
        given, boxes = self.coordinates(points), self.boxes[nodes]
        excess = abs(given - given.clip(boxes[..., 0, :], boxes[..., 1, :])).max(axis=1)
        return np.asarray(excess <= tolerance * (1 + abs(given).max(axis=1)))

    def corners(self, node: int) -> Array:
        """The objective states at each corner of a box, with a row for each distinct one.

        Args:
            node: The node's position in the graph.
        """
        ends = map(np.unique, self.boxes[node].T)
        return np.asarray(np.array([*itertools.product(*ends)]) @ self.basis.T)

    def overall(self) -> tuple[Array, Array]:
        """Round numbers below and above each objective state at every node."""
        spans = self.basis * self.boxes[:, :, None, :]  # shape (nodes, 2, y, u)
        low, high = spans.min(axis=1).sum(axis=2).min(0), spans.max(axis=1).sum(axis=2).max(0)
        # The steps are coarse, so that no solver's rounding shows in an observation space.
        step = 10 ** np.floor(np.log10(np.maximum(-low, high).clip(min=1e-30) * 0.0123))
        return np.floor(low / step - 0.0123) * step, np.ceil(high / step + 0.0123) * step


def ranges_of(nodes: Sequence[Node], root: Transitions, states: ObjectiveStates) -> Ranges | None:
    """The smallest boxes, or None if continuous noise or a cycle leaves the states unbounded."""
    if any(np.isin(node.update.parameters, node.unlisted).any() for node in nodes):
        return None
    maps = [_affine_maps(node) for node in nodes]
    sizes = np.max([abs(states.initial), *(abs(b).max(axis=0) for _, b in maps)], axis=0)
    sizes = 2 ** np.round(np.log2(np.where(sizes > 0, sizes, sizes.max() or 1)))
    usual = np.mean([matrices.mean(axis=0) for matrices, _ in maps], axis=0)
    basis = sizes[:, None] * _steady_axes(usual * sizes / sizes[:, None])
    inverse = np.linalg.inv(basis)
    maps = [(inverse @ matrices @ basis, offsets @ inverse.T) for matrices, offsets in maps]

    every, firsts = [*(node.transitions for node in nodes), root], dict[object, int]()
    keys = [frozenset(node.transitions.children.tolist()) or k for k, node in enumerate(nodes)]
    groups = np.array([firsts.setdefault(key, len(firsts)) for key in [*keys, "root"]])
    edges = {(group, k) for group, own in zip(groups, every, strict=True) for k in own.children}
    steps = [(group, groups[child], *maps[child]) for group, child in sorted(edges)]
    boxes = _smallest_boxes(len(firsts), inverse @ states.initial, steps)
    return None if boxes is None else Ranges(basis, boxes[groups[:-1]])


def _affine_maps(node: Node) -> tuple[Array, Array]:
    """For each outcome, the A and b with which the objective states become A y + b."""
    terms, count = node.update, len(node.outcomes)
    weights = (
        terms.coefficients * np.column_stack([node.outcomes, np.ones(count)])[:, terms.parameters]
    )
    table = np.zeros((count, terms.size, terms.size + 1))
    columns = np.where(terms.symbols == ONE, terms.size, incoming(terms.symbols))
    np.add.at(table, (np.arange(count)[:, None], terms.rows, columns), weights)
    table = np.unique(table, axis=0)
    return table[..., :-1], table[..., -1]


def _steady_axes(matrix: Array) -> Array:
    """Orthogonal axes along which boxes grow slowly when a matrix is applied again and again.

    A box grows by the spectral radius of the matrix's absolute values, which for a process with
    lags can be far above the matrix's own. Its Schur form is nearly triangular, and so does better.
    """
    from scipy.linalg import schur

    form, axes = schur(matrix)
    plain, turned = (abs(np.linalg.eigvals(abs(each))).max() for each in (matrix, form))
    return np.asarray(axes) if plain > max(turned, 0.999) + 1e-6 else np.eye(len(matrix))


def _smallest_boxes(
    count: int, start: Array, steps: Sequence[tuple[int, int, Array, Array]]
) -> Array | None:
    """Shape (count, 2, size): boxes that hold all that `steps` lead to, or None if there are none.

    Args:
        count: How many boxes there are. The last is the point `start`.
        start: The initial value.
        steps: Each is a box, the box into which it must be mapped, and the matrices and offsets.
    """
    from scipy import optimize, sparse

    size, entries, limits, first = 2 * len(start), [], [], 0
    # The unknowns are each box's ends, as (-low, high).
    for source, target, matrices, offsets in steps:
        rising, falling = matrices.clip(min=0), (-matrices).clip(min=0)
        reach = np.block([[rising, falling], [falling, rising]]).reshape(-1, size)
        rows, columns = reach.nonzero()
        own = np.arange(len(reach))
        entries.append((reach[rows, columns], first + rows, source * size + columns))
        entries.append((-np.ones(len(own)), first + own, target * size + own % size))
        limits.append(np.hstack([offsets, -offsets]).ravel())
        first += len(own)
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), (first, count * size))
    widths = sparse.kron(sparse.eye_array(count), np.tile(-np.eye(len(start)), 2))  # at most 0
    bounds = np.tile([-np.inf, np.inf], (count * size, 1))
    bounds[-size:] = np.append(-start, start)[:, None]
    found = optimize.linprog(
        np.ones(count * size),
        sparse.vstack([matrix, widths]),
        np.concatenate([*limits, np.zeros(widths.shape[0])]),
        bounds=bounds,
        options={"primal_feasibility_tolerance": _ROUNDING},
    )
    if not found.success:
        return None
    return np.asarray(np.sort(found.x.reshape(count, 2, -1) * [[-1], [1]], axis=1) + 0.0)
