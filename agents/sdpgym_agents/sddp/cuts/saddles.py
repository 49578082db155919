"""Saddle cuts, for a cost-to-go that is convex in the states and concave in something else.

That is the beliefs in candidate models (Dowson, Morton and Pagnoncelli, 2020), or the objective
states (Downward, Dowson and Baucke, 2020). Either kind of *point* is written as *weights* w, which
are affine in it, and are all at least 0 just where the point is within its range. A cut that was
made at w_k says theta + w_k'mu >= alpha + beta'x, with further columns mu >= 0, and the objective
gains w'mu for the present weights.

By duality the cost-to-go is then the best mixture of cuts, and of the lower bound at some point of
the range, whose points average to the present one. By concavity that is below the true one. No
Lipschitz constant is needed, and so none can be wrong.
"""

from collections.abc import Mapping

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Node
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.ranges import Ranges
from sdpgym.model.graph.sampling import NodeStates

_ROUNDING = 1e-9
_MOST_OBJECTIVE_STATES = 10  # the lower bound is worked out at every corner of their range
_WIDEST = 1e6  # as a multiple of a typical value; beyond it, usual costs are lost in the rounding


class Saddle:
    """What cuts depend on beside the states. Here that is nothing, and a point is the belief 1."""

    start: Array = np.ones(1)
    """The point at the root."""
    typical: Array = np.zeros(0)
    """Typical weights, by which programs are scaled."""

    @property
    def size(self) -> int:
        """How many weights a cut has."""
        return len(self.typical)

    def check(self, neutral: bool, multiple: bool) -> None:
        """Refuse a risk measure, or multiple cuts, if they would make the cuts wrong."""

    def points(self, randoms: Array, beliefs: Array) -> Array:
        """The point of each episode, from its row of random values and of beliefs."""
        return beliefs

    def at(self, here: NodeStates) -> Array:
        """The point of each episode of a batch."""
        return self.points(here.randoms, here.beliefs)

    def weights(self, node: int, points: Array) -> Array:
        """Shape (points, size): the weights that stand for some points at a node."""
        return points[:, : self.size]

    def fault(self, node: int, points: Array) -> str | None:
        """What points must be, if some of these are not that."""
        wrong = (points < 0).any() or (abs(points.sum(axis=1) - 1) > _ROUNDING).any()
        return "probabilities" if wrong else None

    def following(self, child: Node, edge: Array, points: Array) -> tuple[Array, Array, Array]:
        """The probabilities of a child's outcomes, and the random values and beliefs after each.

        With any weights, the last two have a row for each point and outcome.

        Args:
            child: The node that follows.
            edge: The probability that it does, under each candidate model.
            points: Those at the node before.
        """
        return child.probabilities, child.outcomes, points

    def export(self) -> dict[str, Array]:
        """What a stored policy needs for its weights to keep their meaning."""
        return {}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """The inverse of `export`."""


class BeliefSaddle(Saddle):
    """The probabilities of the candidate models, which are their own weights."""

    def __init__(self, graph: PolicyGraph) -> None:
        self.start = self.typical = graph.prior

    def weights(self, node: int, points: Array) -> Array:
        # A belief below the solvers' tolerances would price a column that then runs off unchecked.
        return np.where(points > _ROUNDING, points, 0.0)

    def following(self, child: Node, edge: Array, points: Array) -> tuple[Array, Array, Array]:
        joint = (points * edge)[:, None, :] * child.probabilities.T
        probabilities = joint.sum(axis=2)
        # A case that cannot happen has no weight, so any belief will do for it.
        joint = np.where(probabilities[..., None] > 0, joint, self.start)
        beliefs = (joint / joint.sum(axis=2, keepdims=True)).reshape(probabilities.size, -1)
        return probabilities, np.tile(child.outcomes, (len(points), 1)), beliefs


class ObjectiveSaddle(Saddle):
    """The objective states, whose weights are their distances from each side of a node's box.

    A point outside the box, as a back-test may hold, has the cost-to-go of the nearest one inside.
    """

    def __init__(self, graph: PolicyGraph) -> None:
        if reason := no_saddle(graph):
            raise SdpgymError(f"SDDP does not apply to {graph.name}: {reason}.")
        assert graph.objective_ranges is not None
        self._slots, self.start = graph.objective_states
        self._ranges = graph.objective_ranges
        self.typical = np.ones(2 * len(self.start))

    def check(self, neutral: bool, multiple: bool) -> None:
        if not neutral:
            raise SdpgymError(
                "A risk measure cannot be combined with objective states, as the cost-to-go would "
                "not be concave in them. Declare the process with process(), for a lattice."
            )
        if multiple:
            raise SdpgymError("Objective states need single cuts.")

    def points(self, randoms: Array, beliefs: Array) -> Array:
        return randoms[:, self._slots]

    def weights(self, node: int, points: Array) -> Array:
        low, high = self._ranges.boxes[node]
        usual, inside = (self._ranges.coordinates(y).clip(low, high) for y in (self.start, points))
        # A price that grows by a factor has a range far wider than its usual values. Each distance
        # is measured in a unit that keeps it near 1 for those.
        units = np.minimum([usual - low + 1, high - usual + 1], high - low)
        units[:, high - low <= _ROUNDING] = np.inf
        weights = np.hstack([inside - low, high - inside]) / units.ravel()
        return np.where(weights > _ROUNDING / 1000, weights, 0.0)

    def corners(self, node: int) -> Array:
        """The points at the corners of a node's box."""
        return self._ranges.corners(node)

    def fault(self, node: int, points: Array) -> str | None:
        inside = self._ranges.holds(node, points, _ROUNDING).all()
        return None if inside else "objective states within their range at the node"

    def following(self, child: Node, edge: Array, points: Array) -> tuple[Array, Array, Array]:
        outcomes = np.tile(child.outcomes, (len(points), 1))
        before = points.repeat(len(child.outcomes), axis=0)
        return child.probabilities, child.updated(outcomes, self._slots, before), before[:, :0]

    def export(self) -> dict[str, Array]:
        return {f"objective_{name}": array for name, array in self._ranges._asdict().items()}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        pairs = [(arrays[name].astype(float), own) for name, own in self.export().items()]
        if not all(given.shape == own.shape and np.isfinite(given).all() for given, own in pairs):
            raise ValueError("ranges that do not fit the objective states")
        basis, boxes = (given for given, _ in pairs)
        if not np.linalg.det(basis) or (boxes[:, 0] > boxes[:, 1]).any():
            raise ValueError("objective states with an empty range")
        self._ranges = Ranges(basis, boxes)


def saddle_of(graph: PolicyGraph) -> Saddle:
    """What the cuts of a graph depend on beside its states."""
    if graph.has_objective_states:
        return ObjectiveSaddle(graph)
    return BeliefSaddle(graph) if len(graph.models) > 1 else Saddle()


def no_saddle(graph: PolicyGraph) -> str | None:
    """The objection to a graph whose objective states no saddle cuts can follow."""
    if not graph.has_objective_states:
        return None
    if len(graph.models) > 1:
        return "its cost-to-go is not concave in objective states and beliefs together"
    if (count := len(graph.objective_states.slots)) > _MOST_OBJECTIVE_STATES:
        return f"it takes at most {_MOST_OBJECTIVE_STATES} objective states, not {count}"
    if not graph.has_finite_noise:  # the range is that of a discretisation
        return None
    if not (ranges := graph.objective_ranges):
        return "its objective states have no bounded range; on a cycle they must revert to a mean"
    if (widest := abs(ranges.boxes).max()) > _WIDEST:
        return (
            f"its objective states can reach {widest:.1g} times their usual size, past the limit "
            f"of {_WIDEST:g}; declare them with process(), for a lattice"
        )
    return None
