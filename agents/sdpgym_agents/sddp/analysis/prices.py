"""The dual prices of named constraints along a simulation.

Each priced row gets a further incoming state, which adds to its right-hand side. The slopes that
any back end gives in the incoming states are then the rows' duals, in the model's own units.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdpgym.lp.program import Cases, Cuts, Program, Status
from sdpgym.lp.scaling import scale
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import FIXED, ONE, Terms, incoming
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Node, Template
from sdpgym.model.graph.sampling import NodeStates
from sdpgym_agents.sddp.cuts.value_function import ValueFunction

_NUDGE = 1e-5  # of a row's typical size: well above the solvers' tolerances
_AT_THE_KINK = 0.01  # the share of a nudge within which a kink counts as reached
_MOST_VALUES = 2_000_000  # in the states of one batch of solves


class Solved(NamedTuple):
    """A batch of one node's stage programs as a policy met them, kept to be priced later."""

    node: Node
    program: Program
    """With the columns that the cuts involve."""
    cuts: Cuts
    states: Array
    parameters: Array
    """The program's own, and then the values that its integer columns took."""


class Pricer:
    """Keeps what a policy solved, and works out the prices of a name when they are asked for.

    Args:
        policy: The cuts. They are copied, so that further training changes no price.
    """

    def __init__(self, policy: ValueFunction) -> None:
        self._policy = policy
        self._cuts: dict[int, Cuts] = {}
        self._solvers: dict[tuple[Template, bytes], tuple[Solver, Array]] = {}

    def keep(self, number: int, option: int, here: NodeStates, columns: Array) -> Solved:
        """What `prices` needs of some decisions.

        Args:
            number: The node's position in the policy's graph.
            option: The option that all of the decisions took.
            here: The episodes as they arrived.
            columns: The solutions, with a row for each episode.
        """
        policy = self._policy
        node, pool = policy.graph.nodes[number], policy.pools[number][option]
        if id(pool) not in self._cuts:
            planes, counts, floor = pool.cuts()
            used = planes[..., : counts.max(initial=0)]
            self._cuts[id(pool)] = Cuts(used.copy(), counts.copy(), floor)
        program = policy.solver(number).program
        own = policy.parameters(node, here.randoms, option, here.beliefs)
        parameters = np.hstack([own, columns[:, program.integer]])
        return Solved(node, program, self._cuts[id(pool)], here.states.copy(), parameters)

    def prices(self, solved: Solved, name: str) -> Array:
        """The rise in cost for each unit more on a constraint's right-hand side.

        At a kink a solver may give any dual between the slopes on either side. So each row is also
        solved with a little more on its right-hand side, or with a little less if that is
        infeasible. If neither is feasible, the price is NaN.

        Args:
            solved: The stage programs, whose node must have the name.
            name: The constraint's name.

        Returns:
            An array of shape (episodes, *the constraint's shape).
        """
        rows = solved.node.wording.named_rows[name]
        count, first = solved.states.shape
        if not rows.size:
            return np.zeros((count, *rows.shape))
        solver, nudges = self._solver(solved, rows.ravel())

        def solve(episodes: Array, places: Array, moves: Array) -> tuple[Array, Array]:
            """For each episode, the value and all duals once the row at its place has moved."""
            states = np.pad(solved.states[episodes], [(0, 0), (0, rows.size)])
            states[np.arange(len(places)), first + places] = moves
            cases = Cases.zipped(states, solved.parameters[episodes])
            found = solver.solve(cases, solved.cuts, outputs=False)
            failed = np.where(found.status == Status.SOLVED, 0, np.nan)
            return found.values + failed, found.slopes[:, first:] + failed[:, None]

        values, duals = solve(np.arange(count), np.zeros(count, int), np.zeros(count))
        prices = np.full((count, rows.size), np.nan)
        size = max(_MOST_VALUES // (first + rows.size + solved.parameters.shape[1]), 1)
        for sign in 1.0, -1.0:
            unpriced = np.argwhere(np.isnan(prices))
            for start in range(0, len(unpriced), size):
                episodes, places = unpriced[start : start + size].T
                moves, own = sign * nudges[places], duals[episodes, places]
                moved, slopes = solve(episodes, places, moves)
                beside = slopes[np.arange(len(places)), places]
                # The two tangents meet at the kink. One that lies further on is not this point's.
                shortfall = values[episodes] - (moved - beside * moves)
                further_on = abs(shortfall) > _AT_THE_KINK * abs((beside - own) * moves)
                prices[episodes, places] = np.where(further_on, own, beside)
        return prices.reshape(count, *rows.shape)

    def _solver(self, solved: Solved, rows: Array) -> tuple[Solver, Array]:
        """The solver with a state on the right-hand side of each row, and each row's nudge."""
        signs = solved.node.wording.right_side_signs[rows]
        if (key := (solved.node.template, rows.tobytes() + signs.tobytes())) not in self._solvers:
            program = _with_integers_fixed(solved.program)
            added = incoming(len(program.state) + np.arange(len(rows)))
            shifts = Terms.diagonal(added, FIXED, signs).moved(rows, program.constraints.size)
            shifted = replace(
                program,
                constraints=program.constraints + shifts,
                state=np.append(program.state, np.zeros(len(rows))),
            )
            solver = Solver(shifted, self._policy.backend, self._policy.graph.cost_unit)
            self._solvers[key] = solver, _NUDGE * _row_sizes(program)[rows]
        return self._solvers[key]


def _with_integers_fixed(program: Program) -> Program:
    """The continuous program in which each integer column equals a further parameter."""
    columns = np.flatnonzero(program.integer)
    wider, values = program.with_parameters(np.ones(len(columns)))
    fixed = Terms.diagonal(ONE, values).moved(columns, program.columns)
    low, high = (x.where(~program.integer[x.rows]) + fixed for x in (program.low, program.high))
    return replace(wider, low=low, high=high).relaxed()


def _row_sizes(program: Program) -> Array:
    """The geometric mean of the typical sizes of each row's terms in columns, or 1 without any."""
    terms = program.constraints.where(program.constraints.symbols >= 0)
    sizes = abs(terms.weights(program.parameters)) * scale(program).column_units[terms.symbols]
    rows, logs = terms.rows[sizes > 0], np.log(sizes[sizes > 0])
    counts = np.bincount(rows, minlength=terms.size).clip(min=1)
    return np.asarray(np.exp(np.bincount(rows, logs, terms.size) / counts))
