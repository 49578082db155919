"""Taking a stage apart into a first stage and scenarios, for the 2SSA of `two_stage`."""

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.program import Cases, Cuts
from sdpgym.lp.scaling import scale
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Node
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym_agents.infinite.two_stage import approximate
from sdpgym_agents.sddp.subproblems import Duals, SubproblemBatch, exact

_MOST_RUNS = 50
_SHORTEST, _LONGEST = 0.02, 0.16  # of the longest stable primal step


class TwoStage:
    """One node's program in blocks, with the iterates that each outcome's last solve left.

    The incoming state is a fixed first-stage column, whose gradient is the cut's slope.
    """

    def __init__(self, graph: PolicyGraph, node: Node) -> None:
        template, size = node.template, len(graph.initial)
        free, copies = template.program.with_free_state(*graph.state_bounds)
        program, units, self._cost_unit = scale(free, graph.cost_unit)
        entries = program.constraints.where(program.constraints.symbols >= 0)
        blocks = np.zeros(program.columns, int)
        blocks[template.recourse] = 1 + np.arange(len(template.recourse))[:, None]
        row_blocks = np.zeros(entries.size, int)
        np.maximum.at(row_blocks, entries.rows, blocks[entries.symbols])
        owners = blocks[entries.symbols]
        if ((owners > 0) & (owners != row_blocks[entries.rows])).any():
            raise SdpgymError(
                f"At node {node.label!r}, a constraint joins two scenarios of the recourse, so "
                "hddp cannot sample them. Use ce-inf-eddp."
            )
        rows, columns = row_blocks.argsort(kind="stable"), blocks.argsort(kind="stable")
        places, entries = columns.argsort(), entries.take(rows)
        ends = np.arange(len(template.recourse) + 2)
        self._shape = (
            entries.rows.searchsorted(np.arange(entries.size + 1)).astype(np.uint32),
            places[entries.symbols].astype(np.uint32),
            program.equality[rows],
            row_blocks[rows].searchsorted(ends),
            blocks[columns].searchsorted(ends),
        )
        costs = program.objective.where(program.objective.symbols >= 0)
        self._data = [
            (
                entries.weights(outcome),
                -program.constraints.at(outcome)[rows],
                np.bincount(costs.symbols, costs.weights(outcome), program.columns)[columns],
                program.low.at(outcome)[columns],
                program.high.at(outcome)[columns],
            )
            for outcome in node.outcomes
        ]
        self._offsets = [program.objective.at(outcome)[0] for outcome in node.outcomes]
        self._iterates = [(np.zeros(len(columns)), np.zeros(len(rows))) for _ in node.outcomes]
        self._copies, self._links = places[copies.symbols], places[template.outgoing]
        self._units = units[copies.symbols], units[template.outgoing]
        self._size, self._scenarios = size, len(template.recourse)

    def solve(
        self, cases: Cases, cuts: Cuts, rng: np.random.Generator, outer: int, inner: int
    ) -> Duals:
        """Solve cases whose parameters are the node's outcomes, with `outer` and `inner` steps."""
        flat = np.append(np.zeros(self._size), cuts[2])[:, None]
        planes = np.hstack([flat, *(p[:, :n] for p, n in zip(*cuts[:2], strict=True))])
        planes = planes * np.append(self._units[1], 1)[:, None] / self._cost_unit
        count = cases.pairs.shape[1]
        values, (slopes, outgoing) = np.zeros(count), np.zeros((2, count, self._size))
        for index, (point, outcome) in enumerate(cases.pairs.T.tolist()):
            data = self._data[outcome]
            data[3][self._copies] = data[4][self._copies] = cases.states[point] / self._units[0]
            fixed = self._shape, data, self._iterates[outcome], self._links, planes
            # A cut that is too high stays for good, so 2SSA starts again from its averages until
            # they rest: with ever longer steps to get there, and then with short ones.
            share, arrived = _SHORTEST, False
            for _ in range(_MOST_RUNS):
                draws = self._draws(rng, outer)
                value, x, gradient, drifting = approximate(*fixed, draws, inner, share)
                if share == _SHORTEST and not drifting:
                    break
                arrived |= not drifting
                share = _SHORTEST if arrived else min(2 * share, _LONGEST)
            values[index] = value + self._offsets[outcome]
            slopes[index], outgoing[index] = gradient[self._copies], x[self._links]
        unit = self._cost_unit
        return Duals(values * unit, slopes * unit / self._units[0], outgoing * self._units[1])

    def _draws(self, rng: np.random.Generator, count: int) -> Array:
        """Scenarios from 1, without replacement until all are used, which lessens the noise."""
        return 1 + np.resize(rng.permutation(self._scenarios), count)


class SampledRecourse:
    """The duality handler of `hddp`: 2SSA at the nodes that name a second stage, else exact."""

    def __init__(self, graph: PolicyGraph, outer: int, inner: int) -> None:
        nodes, self._steps = enumerate(graph.nodes), (outer, inner)
        self._stages = {
            k: TwoStage(graph, node) for k, node in nodes if node.template.recourse.size
        }

    def __call__(self, batch: SubproblemBatch) -> Duals:
        value_function, workers, _, _, rng = batch.context
        if batch.node not in self._stages or rng is None:
            return exact(batch)
        workers.check_time()
        cuts = value_function.pools[batch.node][0].cuts()
        return self._stages[batch.node].solve(batch.cases(0), cuts, rng, *self._steps)


def compile_2ssa(graph: PolicyGraph) -> None:
    """Compile ahead of training, and refuse a recourse that cannot be taken apart."""
    for node in graph.nodes:
        if node.template.recourse.size:
            cases = Cases.zipped(graph.initial[None], node.outcomes[:1])
            cuts = Cuts.none(len(graph.initial))
            TwoStage(graph, node).solve(cases, cuts, np.random.default_rng(0), 2, 2)
