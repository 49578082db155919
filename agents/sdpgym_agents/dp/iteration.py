"""Value and policy iteration over an endless horizon, with certified bounds.

For any values v, let d = Tv - v. Under a discount g, the optimal values lie between
Tv + g / (1 - g) * min(d) and the same with max(d) (MacQueen, 1966). Under the average
criterion, the optimal gain lies between min(d) and max(d) (Odoni, 1969). Both methods stop on
these bounds, so neither has to trust its own convergence or a linear solver.
"""

import warnings

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from sdpgym.model.columns import Array
from sdpgym_agents.dp.keys import locate
from sdpgym_agents.dp.stage import Stage, StageBuilder, expect
from sdpgym_agents.dp.tables import Table

_DAMPING = 0.8  # any value below 1 keeps relative value iteration from cycling on a periodic chain
_MOST_STATES_TO_FACTORISE = 3000


def reachable(builder: StageBuilder, roots: Array) -> Array:
    """Every state, short of a terminal one, that some policy can reach from the roots."""
    known = frontier = roots[builder.alive(roots)]
    while len(frontier):
        builder.memory.begin(len(frontier))
        reached = builder.build(0, frontier, builder.problem.schedule[0]).successors
        reached = reached[~locate(known, reached)[1]]
        frontier = reached[builder.alive(reached)]
        known = np.sort(np.concatenate([known, frontier]), kind="stable")
    return known


class Iteration:
    """Values of a closed set of states, improved a step at a time."""

    def __init__(self, stage: Stage, values: Array, by_policy: bool) -> None:
        self._stage = stage
        self._by_policy = by_policy
        self._average = stage.discount == 1
        self._index, self._alive = locate(stage.states, stage.successors)
        self._back_up(values)

    def _later(self, values: Array) -> Array:
        return values[self._index] * self._alive

    def _back_up(self, values: Array) -> None:
        self._values = values
        self._action_values = self._stage.action_values(self._later(values))
        self._improved = self._stage.minimise(self._action_values)
        change = self._improved - values
        self._least, self._most = float(change.min()), float(change.max())
        if not self._alive.all():  # a terminal state's value never changes
            self._least, self._most = min(self._least, 0), max(self._most, 0)

    @property
    def scale(self) -> float:
        """The size of the values, against which rounding is judged."""
        return float(abs(self._improved).max())

    def bounds(self, keys: Array, probabilities: Array) -> tuple[float, float]:
        """Bounds on the optimal cost from a random start. The greedy policy meets the upper."""
        if self._average:
            return self._least, self._most
        index, alive = locate(self._stage.states, keys)
        weights = probabilities * alive
        centre, reach = float(weights @ self._improved[index]), self._reach * float(weights.sum())
        return centre + reach * self._least, centre + reach * self._most

    @property
    def _reach(self) -> float:
        return self._stage.discount / (1 - self._stage.discount)

    def table(self) -> Table:
        """The greedy policy, with the values midway between their bounds, or the relative ones."""
        stage = self._stage
        if self._average:
            values = self._values
        else:
            values = self._improved + self._reach * (self._least + self._most) / 2
        return Table(stage.states, values, stage.choices.actions[:, self._policy()])

    def _policy(self) -> Array:
        return self._stage.greedy(self._action_values, self._improved)

    def advance(self) -> None:
        """Take one step."""
        values = self._evaluate(self._policy()) if self._by_policy else None
        if values is None:
            values = self._improved
            if self._average:
                values = self._values + _DAMPING * (values - self._values)
        self._back_up(values - values[0] if self._average else values)

    def _evaluate(self, policy: Array) -> Array | None:
        """A policy's values, or None if its equations have no solution that can be trusted.

        Under the average criterion the equations are h - Ph + h[0] = c, so that h[0] is the
        gain. They are singular for a policy with several recurrent classes.
        """
        stage, size = self._stage, len(policy)
        targets = stage.choices.targets[policy]
        costs = stage.choices.costs[policy]
        costs = costs + expect(stage.steps, np.zeros(len(stage.successors)))[targets]
        moves = _selection(targets, np.full(size, stage.discount), stage)
        for step in stage.steps:
            moves = moves @ step.matrix
        rows = np.flatnonzero(self._alive)
        shape = (len(stage.successors), size)
        moves = moves @ sparse.csr_array((np.ones(len(rows)), (rows, self._index[rows])), shape)
        system = sparse.eye_array(size) - moves
        if self._average:
            first = (np.arange(size), np.zeros(size, int))
            system = system + sparse.csr_array((np.ones(size), first), (size, size))
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if size <= _MOST_STATES_TO_FACTORISE:
                values = linalg.spsolve(system.tocsc(), costs)
            else:
                values, _ = linalg.lgmres(system, costs, self._values, rtol=1e-13, maxiter=50)
            # Nearly singular equations are "solved" by huge values, which rounding then swamps.
            error = abs(system @ values - costs).max() + 1e-16 * abs(values).max()
        return np.atleast_1d(values) if error <= 1e-8 * abs(costs).max() else None


def _selection(targets: Array, weights: Array, stage: Stage) -> sparse.csr_array:
    width = stage.steps[0].matrix.shape[0] if stage.steps else len(stage.successors)
    return sparse.csr_array((weights, targets, np.arange(len(targets) + 1)), (len(targets), width))
