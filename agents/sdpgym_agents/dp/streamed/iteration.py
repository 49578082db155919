"""Modified policy iteration over an endless horizon, without stored transitions.

An improvement sweep calls the model for every choice, and notes each state's best post-decision
state. Evaluation sweeps then need neither the model nor a minimum, and cost much less. Every
sweep reads one array and writes another, so the threads' order does not matter.
"""

import numpy as np
from scipy.sparse import linalg

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym_agents.dp.bounds import CostBounds, Residual
from sdpgym_agents.dp.streamed.context import Span, SweepContext, members
from sdpgym_agents.dp.streamed.period import (
    BellmanOperator,
    Exploration,
    StreamedPeriod,
    explored,
    successors_of,
)
from sdpgym_agents.dp.tables import PackedTable

_DAMPING = 0.9  # any value below 1 keeps relative values from cycling on a periodic chain
_MOST_EVALUATIONS = 200
_PATIENCE = 10  # evaluations in a row that make no headway, before GMRES is tried
_FEWEST_VECTORS, _MOST_VECTORS, _RESTARTS = 16, 160, 3  # of GMRES
# The most of a residual that evaluating a policy may leave, if that is cheap and if it is not.
_LEFT_IF_CHEAP, _LEFT_IF_DEAR = 0.05, 0.5


def committed_policy(context: SweepContext) -> tuple[PackedTable, CostBounds] | None:
    """The table and bounds that an earlier iteration left in the storage, if one did."""
    storage = context.storage
    if "bounds" not in storage.facts:
        return None
    states = successors_of(StreamedPeriod(context, 0))
    table = PackedTable(context.keys, states, storage.open("values"), storage.open("actions"))
    return table, CostBounds(*storage.facts["bounds"])


class StreamedIteration:
    """Values of all the states that can be reached, improved a step at a time.

    Args:
        context: The means of the solve. Work that its storage holds is taken up.
        opening: The keys of the first states, and their probabilities.
        by_policy: Evaluate each greedy policy in part. Otherwise this is value iteration.
        tolerance: The relative error beyond which evaluating is of no use.
        earlier: A table whose values to start from, if it is of the same states.
    """

    def __init__(
        self,
        context: SweepContext,
        opening: tuple[Array, Array],
        by_policy: bool,
        tolerance: float,
        earlier: PackedTable | None,
    ) -> None:
        self._context, self._by_policy, self._tolerance = context, by_policy, tolerance
        self._discount, self._shortfalls = context.problem.criterion.discount, 0
        period = StreamedPeriod(context, 0)
        if not explored(context, 0):
            _explore(period, opening[0])
        found = explored(context, 0)
        assert found
        self._states, self._ends_early = successors_of(period), found.ends_early
        self._first = self._states.locate(opening[0])[0]
        self._weights = opening[1] * context.lister.alive(opening[0])
        context.storage.states = self._states.size
        self._operator = BellmanOperator(period)
        self._allocate(*found.cost_ranges[0])
        if earlier and earlier.values is not self._values and _same_states(earlier, self._table()):
            self._values[:] = earlier.values

    def _allocate(self, least_cost: float, most_cost: float) -> None:
        context, size = self._context, self._states.size
        zeros, shape = context.storage.zeros, (len(context.problem.actions), size)
        if committed := committed_policy(context):
            self._values, self._actions = committed[0].values, committed[0].actions
        else:
            self._values = zeros((size,), float)
            self._actions = zeros(shape, context.lister.action_type)
        self._next_values = zeros((size,), float)
        self._next_actions = zeros(shape, context.lister.action_type)
        # The greedy policy's post-decision states and, unless they are all alike, its costs.
        self._keys = zeros((size,), np.int32 if context.keys.bits < 32 else np.int64)
        alike = least_cost == most_cost and not self._ends_early
        self._costs = np.broadcast_to(least_cost, size) if alike else zeros((size,), float)

    def improve(self) -> Residual:
        """Apply the Bellman operator to the values, which gives bounds and a greedy policy."""
        context, improved = self._context, self._next_values

        def sweep(span: Span) -> tuple[float, float, float, int]:
            best, ranks = self._operator.best_choices(members(self._states, span)), span[1]
            changed = int(np.count_nonzero(self._keys[ranks] != best.keys))
            improved[ranks], self._next_actions[:, ranks], self._keys[ranks] = best[:3]
            if self._costs.flags.writeable:
                self._costs[ranks] = best.costs
            change = best.values - self._values[ranks]
            return change.min(), change.max(), abs(best.values).max(), changed

        self._operator.look_ahead(self._values)
        found = np.array(context.map(sweep, self._states.blocks(context.states_a_block)))
        if not np.isfinite(found).all():
            raise SdpgymError(
                f"The values of {context.problem.name} are no longer finite. Use smaller costs, or "
                "if its tables are in a directory, name a new one."
            )
        self._changed = found[:, 3].sum() / self._states.size
        self._residual = Residual(
            *self._extremes(found),
            float(self._weights @ improved[self._first]),
            float(self._weights.sum()),
            float(found[:, 2].max()),
            self._discount,
        )
        for part in context.slices(self._states.size):  # too quick to need a look at the clock
            self._values[part] = self._relaxed(self._values[part], improved[part])
            if self._discount < 1 and not self._ends_early:
                self._values[part] += self._residual.shift
        return self._residual

    def _extremes(self, found: Array) -> tuple[float, float]:
        """The least and greatest change of all blocks. A terminal state's value never changes."""
        least, most = float(found[:, 0].min()), float(found[:, 1].max())
        return (min(least, 0), max(most, 0)) if self._ends_early else (least, most)

    def _relaxed(self, old: Array, new: Array) -> Array:
        """The next values. Relative ones go only most of the way, and leave out the gain."""
        if self._discount < 1:
            return new
        gain = 0.0 if self._ends_early else (self._residual.least + self._residual.most) / 2
        relaxed: Array = old + _DAMPING * (new - old - gain)
        return relaxed

    def table(self) -> PackedTable:
        """The greedy policy, which is committed to the storage with the values and its bounds."""
        self._context.storage.commit(
            {"actions": self._next_actions},
            {"bounds": [*self._residual.bounds]},
            changing={"values": self._values},
        )
        self._actions, self._next_actions = self._next_actions, self._actions
        return self._table()

    def _table(self) -> PackedTable:
        return PackedTable(self._context.keys, self._states, self._values, self._actions)

    def advance(self) -> None:
        """Evaluate the greedy policy, the more closely the less it has changed."""
        if not self._by_policy:
            return
        needed = 0.25 / self._residual.excess(self._tolerance)
        span = self._residual.most - self._residual.least
        cheap = self._operator.states_between <= 2 * self._states.size
        goal = span * max(min(self._changed, _LEFT_IF_CHEAP if cheap else _LEFT_IF_DEAR), needed)
        if self._shortfalls >= _PATIENCE:
            if self._correct(goal):
                return
            self._shortfalls = 0
        for _ in range(_MOST_EVALUATIONS // 2):
            self._evaluate(self._values, self._next_values)
            span, before = self._evaluate(self._next_values, self._values), span
            if span <= goal:
                self._shortfalls = 0
                return
            if span >= before * (1 - 1e-9):  # as under a policy with several recurrent classes
                self._shortfalls += 1
                return
        self._shortfalls = _PATIENCE

    def _correct(self, goal: float) -> bool:
        """Solve the policy's equations by GMRES, if memory allows. Returns whether that helped.

        Sweeps alone take very long on a chain that is nearly periodic, as one with seasons is.
        """
        size, relative = len(self._values), self._discount == 1 and not self._ends_early
        vectors = min(int(self._context.storage.spare_memory() / (8 * size)) - 12, _MOST_VECTORS)
        if vectors < _FEWEST_VECTORS:
            return False
        costs = self._policy_step(np.zeros(size))

        def multiply(vector: Array) -> Array:  # for relative values, their mean stands for the gain
            product: Array = vector - (self._policy_step(vector) - costs) + relative * vector.mean()
            return product

        change = self._policy_step(self._values) - self._values
        change -= relative * change.mean()
        span, system = np.ptp(change), linalg.LinearOperator((size, size), multiply, dtype=float)
        with np.errstate(all="ignore"):
            share = min(goal / span, 1) / 10
            step = linalg.gmres(system, change, rtol=share, restart=vectors, maxiter=_RESTARTS)[0]
            values = self._values + step - relative * step.mean()
            helped = bool(np.ptp(self._policy_step(values) - values) < span / 2)
        if helped:
            self._values[:] = values
        return helped

    def _policy_step(self, values: Array) -> Array:
        """The greedy policy's cost of one period, plus `values` afterwards."""
        self._operator.look_ahead(np.ascontiguousarray(values))
        return np.concatenate(self._context.map(self._follow, self._context.slices(len(values))))

    def _follow(self, part: slice) -> Array:
        values = self._operator.post_decision_values(self._keys[part].astype(np.int64, copy=False))
        values += self._costs[part]
        return values

    def _evaluate(self, values: Array, out: Array) -> float:
        """One sweep under the greedy policy. Returns the span of the change."""

        def sweep(part: slice) -> tuple[float, float]:
            new = self._follow(part)
            out[part] = self._relaxed(values[part], new)
            new -= values[part]
            return new.min(), new.max()

        self._operator.look_ahead(values)
        found = self._context.map(sweep, self._context.slices(len(values)))
        least, most = self._extremes(np.array(found))
        return most - least


def _explore(period: StreamedPeriod, roots: Array) -> None:
    """Search breadth first for the states that can be reached, and commit them."""
    context = period.context
    action_bytes = context.lister.action_type.itemsize * len(context.problem.actions)

    def foresee(states: int) -> None:
        context.storage.states = max(context.storage.states, states)
        context.storage.foresee(states * (20 + 2 * action_bytes))

    exploration = Exploration(period, foresee)
    exploration.reached[-1].add_keys(roots)
    while (frontier := exploration.reached[-1].take_new()).size:
        exploration.expand(frontier)
    exploration.commit()


def _same_states(one: PackedTable, other: PackedTable) -> bool:
    same_code = one.code.fields == other.code.fields
    return same_code and np.array_equal(one.states.array, other.states.array)
