"""Value and policy iteration over an endless horizon, on stored transitions."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sdpgym.model.columns import Array
from sdpgym_agents.dp.bounds import Residual
from sdpgym_agents.dp.keys import locate
from sdpgym_agents.dp.limits import Deadline
from sdpgym_agents.dp.stored.equations import PolicyEquations
from sdpgym_agents.dp.stored.period import StoredPeriod, expect
from sdpgym_agents.dp.tables import ValueTable

_DAMPING = 0.8  # any value below 1 keeps relative value iteration from cycling on a periodic chain


class StoredIteration:
    """Values of a closed set of states, improved a step at a time.

    Args:
        period: The transitions. A successor that is not among its states is worth 0.
        values: Those to start from.
        opening: The keys of the first states, and their probabilities.
        by_policy: Solve for each greedy policy's values, as policy iteration does.
        deadline: Cuts a long linear solve short.
    """

    def __init__(
        self,
        period: StoredPeriod,
        values: Array,
        opening: tuple[Array, Array],
        by_policy: bool,
        deadline: Deadline,
    ) -> None:
        self._period, self._values = period, values
        self._equations = PolicyEquations(deadline) if by_policy else None
        self._average = period.discount == 1
        self._index, self._alive = locate(period.states, period.successors)
        self._first, alive = locate(period.states, opening[0])
        self._weights = opening[1] * alive

    def improve(self) -> Residual:
        """Apply the Bellman operator to the values, which gives bounds and a greedy policy."""
        period = self._period
        action_values = period.action_values(self._values[self._index] * self._alive)
        self._improved = period.minimise(action_values)
        self._policy = period.greedy(action_values, self._improved)
        change = self._improved - self._values
        least, most = float(change.min()), float(change.max())
        if not self._alive.all():  # a terminal state's value never changes
            least, most = min(least, 0), max(most, 0)
        self._residual = Residual(
            least,
            most,
            float(self._weights @ self._improved[self._first]),
            float(self._weights.sum()),
            float(abs(self._improved).max()),
            period.discount,
        )
        return self._residual

    def table(self) -> ValueTable:
        """The greedy policy, with the values midway between their bounds, or the relative ones."""
        values = self._values if self._average else self._improved + self._residual.shift
        period = self._period
        return ValueTable(period.states, values, period.choices.actions[:, self._policy])

    def advance(self) -> None:
        """Take the greedy policy's values, or failing that the improved ones."""
        values = None
        if self._equations:
            values = self._equations.solve(*self._system(), self._values)
        if values is None:
            values = self._improved
            if self._average:
                values = self._values + _DAMPING * (values - self._values)
        self._values = values - values[0] if self._average else values

    def _system(self) -> tuple[sparse.csr_array, Array]:
        """The linear equations of the greedy policy's values, and their right-hand side.

        Under the average criterion they are h - Ph + h[0] = c, so that h[0] is the gain. They
        are singular for a policy with several recurrent classes.
        """
        period, size = self._period, len(self._policy)
        targets = period.choices.targets[self._policy]
        costs = period.choices.costs[self._policy]
        costs = costs + expect(period.steps, np.zeros(len(period.successors)))[targets]
        width = period.steps[0].matrix.shape[0] if period.steps else len(period.successors)
        weights = np.full(size, period.discount)
        moves = sparse.csr_array((weights, targets, np.arange(size + 1)), (size, width))
        for step in period.steps:
            moves = moves @ step.matrix
        rows = np.flatnonzero(self._alive)
        shape = (len(period.successors), size)
        moves = moves @ sparse.csr_array((np.ones(len(rows)), (rows, self._index[rows])), shape)
        system = sparse.eye_array(size) - moves
        if self._average:
            first = (np.arange(size), np.zeros(size, int))
            system = system + sparse.csr_array((np.ones(size), first), (size, size))
        return system.tocsr(), costs


def with_exit_values(period: StoredPeriod, exits: Array, gain: float) -> StoredPeriod:
    """The period whose costs include what its successors outside its own states are worth.

    Args:
        period: States from which a policy goes on to others that are already solved.
        exits: The value of each successor that is solved, and 0 for the rest.
        gain: The optimal cost a period under the average criterion, and otherwise 0. Relative
            values are the limit of the discounted costs in excess of it, as the discount nears 1.
    """
    costs = period.action_values(exits) - gain
    steps = [replace(step, costs=np.zeros(len(step.costs))) for step in period.steps]
    discount = min(period.discount, 1 - 1e-10)
    choices = replace(period.choices, costs=costs)
    return replace(period, choices=choices, steps=steps, discount=discount)
