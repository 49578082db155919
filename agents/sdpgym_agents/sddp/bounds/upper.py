"""The upper model: a cost that the optimum cannot exceed, found without sampling.

Each cost-to-go is held at some points. From a point, every outcome is solved with an
`Interpolant` as its own cost-to-go. The solution is a feasible decision, and a lottery over the
next points whose mean is the outgoing state. By convexity the lottery costs no less than that
state would, so the exact value of this policy on the points is an upper bound, whatever values
the decisions were made with. On a cyclic graph that value is one linear system, and deciding
again with it is policy iteration, which takes a few rounds at any discount.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sdpgym.errors import SdpgymError
from sdpgym.lp.program import Cases
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import Terms
from sdpgym.lp.workers import Workers
from sdpgym.model.columns import Array
from sdpgym.model.graph.horizon import children_first
from sdpgym.model.graph.nodes import Transitions
from sdpgym_agents.graphs import children_key, edges_of
from sdpgym_agents.sddp.bounds.interpolant import Interpolant
from sdpgym_agents.sddp.cuts.value_function import ValueFunction

_SETTLED = 0.05  # a round that closes less than this share of the gap is the last
_CLOSED = 1e-7
_MOST_REWEIGHTINGS = 200
_MOST_DENSE = 3000
_WEIGHTS_AT_ONCE = 2_000_000


class Plan(NamedTuple):
    """What one child does from each point in each outcome."""

    costs: Array
    """Shape (points, outcomes). Infinite where no decision was found."""
    lotteries: sparse.csr_array
    """Shape (points * outcomes, the points of the child's own cost-to-go)."""


class UpperModel:
    """The upper model of a convex graph, worked out on construction. `value` is its bound.

    Args:
        policy: The cuts, which are the first guess on a cyclic graph.
        workers: The threads and the deadline.
        points: Where to hold the costs-to-go of the nodes with each `children_key`.
        lipschitz: The price of leaving the points' convex hull, or None to forbid that.
        rounds: The most rounds of policy iteration.
    """

    def __init__(
        self,
        policy: ValueFunction,
        workers: Workers,
        points: dict[bytes, Array],
        lipschitz: float | None,
        rounds: int,
    ) -> None:
        self._policy, self._workers = policy, workers
        self._points, self._lipschitz = points, lipschitz
        nodes, self._owners = policy.graph.nodes, policy.owners
        order = children_first(nodes)
        self._families: dict[bytes, list[int]] = {}
        for number in order or range(len(nodes)):
            if self._owners[number] == number and (key := children_key(nodes[number].transitions)):
                self._families.setdefault(key, []).append(number)
        self._values: dict[int, Array] = {}
        self.value = self._backwards() if order else self._iterate(rounds)

    def interpolant(self, number: int) -> Interpolant | None:
        """A node's cost-to-go. None if it has no feasible point, or is a last node."""
        values = self._values.get(self._owners[number], np.zeros(0))
        if not (kept := np.isfinite(values)).any():
            return None
        points = self._points[children_key(self._policy.graph.nodes[number].transitions)]
        return Interpolant(points[kept], values[kept], self._lipschitz)

    def _backwards(self) -> float:
        for key, owners in self._families.items():
            plans = self._plans(self._transitions(owners[0]), self._points[key])
            self._values |= {h: self._backed_up(self._transitions(h), plans)[0] for h in owners}
        return self._from_root()

    def _iterate(self, rounds: int) -> float:
        for key, owners in self._families.items():  # the cuts are the best first guess
            for owner in owners:
                self._values[owner] = self._policy.pools[owner][0].heights(self._points[key])
        lower = last = self._from_root()
        for turn in range(rounds):
            self._evaluate(self._feasible_plans())
            value = self._from_root()
            gap = value - lower
            if not _CLOSED * abs(lower) < gap < np.inf or (turn and last - value <= _SETTLED * gap):
                break
            last = value
        return value

    def _transitions(self, number: int) -> Transitions:
        return self._policy.graph.nodes[number].transitions

    def _from_root(self) -> float:
        graph = self._policy.graph
        plans = self._plans(graph.root, graph.initial[None])
        return float(self._backed_up(graph.root, plans)[0][0])

    def _feasible_plans(self) -> dict[bytes, dict[int, Plan]]:
        """Plans that lead only to points from which they can go on."""
        while True:
            plans = {
                key: self._plans(self._transitions(owners[0]), self._points[key])
                for key, owners in self._families.items()
            }
            lost = False
            for key, owners in self._families.items():
                stuck = np.any([np.isinf(p.costs).any(axis=1) for p in plans[key].values()], axis=0)
                for owner in owners:
                    lost |= bool(np.isfinite(self._values[owner][stuck]).any())
                    self._values[owner][stuck] = np.inf
            if not lost:
                return plans

    def _plans(self, transitions: Transitions, states: Array) -> dict[int, Plan]:
        return {child: self._plan(child, states) for child in transitions.children.tolist()}

    def _plan(self, number: int, states: Array) -> Plan:
        graph = self._policy.graph
        node, cost_to_go = graph.nodes[number], self.interpolant(number)
        program, shape = node.template.program, (len(states), len(node.outcomes))
        values = self._values.get(self._owners[number], np.zeros(0))
        costs, own = np.full(shape, np.inf), program.outputs.size
        entries: list[tuple[Array, ...]] = [(np.zeros(0), *np.zeros((2, 0), int))]
        pairs = self._policy.solving_order(node, states)
        if cost_to_go:
            program = cost_to_go.added_to(program, Terms.diagonal(node.template.outgoing))
        elif len(values):
            pairs = pairs[:, :0]
        solver = Solver(program, self._policy.backend, graph.cost_unit)
        cases = Cases(np.ascontiguousarray(states), np.ascontiguousarray(node.outcomes), pairs)
        step = _WEIGHTS_AT_ONCE // program.outputs.size + 1
        for first in range(0, pairs.shape[1], step):
            some = cases.some(slice(first, first + step))
            found = self._policy.solve_cases(number, solver, some, self._workers, optional=True)
            solved = found.status == 0
            outputs, (point, outcome) = found.outputs[solved], some.pairs[:, solved]
            paid = graph.stage_costs(node, outputs).sum(axis=1)
            costs[point, outcome] = paid + outputs[:, own : own + 1].sum(axis=1)
            weights = outputs[:, own + 1 :]
            rows, columns = weights.nonzero()
            probabilities = weights[rows, columns] / weights.sum(axis=1)[rows]
            places = (point * shape[1] + outcome)[rows]
            entries.append((probabilities, places, np.flatnonzero(np.isfinite(values))[columns]))
        probabilities, places, targets = map(np.concatenate, zip(*entries, strict=True))
        lotteries = sparse.csr_array((probabilities, (places, targets)), (costs.size, len(values)))
        return Plan(costs, lotteries)

    def _backed_up(
        self, transitions: Transitions, plans: dict[int, Plan]
    ) -> tuple[Array, list[Array]]:
        """Each point's value under the plans, and for each child the weights of its outcomes."""
        risk, totals, joint = self._policy.risk, [], []
        for child, edge in edges_of(transitions).items():
            costs, lotteries = plans[child]
            later = self._values.get(self._owners[child], np.zeros(0))
            totals.append(costs + (lotteries @ later).reshape(costs.shape))
            joint.append(edge * self._policy.graph.nodes[child].probabilities[0])
        stuck = np.isinf(np.hstack(totals)).any(axis=1)
        finite = np.where(stuck[:, None], 0, np.hstack(totals))
        weights, penalties = risk.weights(transitions.children, np.concatenate(joint), finite)
        values = np.where(stuck, np.inf, np.vecdot(weights, finite) - penalties)
        return values, np.hsplit(weights * ~stuck[:, None], np.cumsum([*map(len, joint)])[:-1])

    def _evaluate(self, plans: dict[bytes, dict[int, Plan]]) -> None:
        """Set the values to those of following the plans for ever, by Newton's method.

        That takes one step unless a risk measure's weights move with the values.
        """
        owners = [*self._values]
        ends = np.cumsum([len(self._values[owner]) for owner in owners])
        for _ in range(_MOST_REWEIGHTINGS):
            now = np.concatenate([*self._values.values()])
            rows = [self._linearised(h, plans[children_key(self._transitions(h))]) for h in owners]
            kept = np.isfinite(now)
            residual = np.concatenate([values for values, _ in rows])[kept] - now[kept]
            if (abs(residual) <= 1e-12 * abs(now[kept]).max(initial=0)).all():
                return
            moves = sparse.block_array([blocks for _, blocks in rows], format="csr")
            now[kept] += _discounted_sum(moves[kept][:, kept], residual)
            if not np.isfinite(now[kept]).all():
                break
            self._values = dict(zip(owners, np.split(now, ends[:-1]), strict=True))
        raise SdpgymError(
            "The upper model's values do not settle. Under this risk measure, a cycle of the "
            "graph may never stop: give each of its steps a discount."
        )

    def _linearised(self, owner: int, plans: dict[int, Plan]) -> tuple[Array, list[object]]:
        """A cost-to-go's backed-up values, and their derivatives in each owner's values."""
        transitions = self._transitions(owner)
        values, weights = self._backed_up(transitions, plans)
        blocks = {h: sparse.csr_array((len(values), len(v))) for h, v in self._values.items()}
        for child, own in zip(transitions.children.tolist(), weights, strict=True):
            if self._owners[child] in blocks:
                starts = np.arange(len(own) + 1) * own.shape[1]
                mean = sparse.csr_array((own.ravel(), np.arange(own.size), starts))
                blocks[self._owners[child]] += mean @ plans[child].lotteries
        return values, [*blocks.values()]


def _discounted_sum(moves: sparse.csr_array, costs: Array) -> Array:
    """The solution of x = costs + moves x, or NaN if there is none."""
    from scipy.sparse.linalg import splu

    system = sparse.eye_array(len(costs)) - moves
    try:
        if len(costs) <= _MOST_DENSE:
            return np.linalg.solve(system.toarray(), costs)
        return np.asarray(splu(system.tocsc()).solve(costs))
    except (np.linalg.LinAlgError, RuntimeError):
        return np.full(len(costs), np.nan)
