"""Multiple cuts under a risk measure (Philpott and de Matos, 2012).

Each outcome of a node keeps cuts on its own value, and a parent's cost-to-go is the risk measure of
those. The weights then change with the state, so that function is no sum that a stage program could
hold. It gets there by row generation instead: before a node's programs are solved, the outcomes'
highest cuts are weighed at the states to which those programs lead, and where the result exceeds
the node's cost-to-go it becomes a cut of that. This solves no child.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sdpgym.model.columns import Array
from sdpgym_agents.sddp.cuts.aggregation import new_cuts
from sdpgym_agents.sddp.cuts.value_function import Family, ValueFunction
from sdpgym_agents.sddp.plugins.protocols import DualityHandler, Plugins
from sdpgym_agents.sddp.subproblems import ChildValues, Duals, SubproblemBatch, exact

_MOST_PROGRAMS, _MOST_ROUNDS = 16, 20  # of row generation, which is valid wherever it stops
_NO_BOUND = -1e300


def with_outcome_cuts(plugins: Plugins) -> Plugins:
    """The plug-ins, keeping cuts in the value function's `outcome_pools` and drawing on them."""
    return plugins._replace(
        duality=partial(_keeping_cuts, partial(_after_row_generation, plugins.duality)),
        stage_solver=partial(_after_row_generation, plugins.stage_solver),
    )


def _keeping_cuts(handler: DualityHandler, batch: SubproblemBatch) -> Duals:
    """The handler's planes, each of which is also kept as a cut of its own outcome."""
    duals, value_function = handler(batch), batch.context.value_function
    states, _, (points, outcomes) = batch.cases(0)
    count = len(value_function.graph.nodes[batch.node].outcomes)
    cuts = np.empty((len(states), count, states.shape[1] + 1))
    intercepts = duals.values - np.vecdot(duals.slopes, batch.states)
    cuts[points, outcomes] = np.column_stack([duals.slopes, intercepts])
    pool = value_function.outcome_pools[batch.node]
    pool.lower_bound = _NO_BOUND
    pool.add(states, states[:, :0], cuts)
    return duals


def _after_row_generation(handler: DualityHandler, batch: SubproblemBatch) -> Duals:
    """The handler's planes, once the cost-to-go is tight where some of the programs lead."""
    value_function, count = batch.context.value_function, len(batch.states)
    transitions = value_function.graph.nodes[batch.node].transitions
    pools = enumerate(value_function.pools[batch.node])
    families = [Family.of([(transitions, option)], [pool]) for option, pool in pools]
    families = [family for family in families if _has_cuts(value_function, family)]
    rows = np.linspace(0, count - 1, min(count, _MOST_PROGRAMS)).astype(int)
    some = replace(batch, cases=lambda option: batch.cases(option).some(rows))
    for _ in range(_MOST_ROUNDS if families else 0):
        outgoing = np.asarray(exact(some).outgoing)
        if not sum(_tighten(value_function, family, outgoing) for family in families):
            break
    return handler(batch)


def _has_cuts(value_function: ValueFunction, family: Family) -> bool:
    pools = [value_function.outcome_pools[child] for child in family.children]
    return bool(pools) and all(len(pool.cuts().counts) for pool in pools)


def _tighten(value_function: ValueFunction, family: Family, states: Array) -> float:
    """Cut one node's cost-to-go by its children's own cuts. Returns the most by which it rose."""
    children = {child: _highest_cuts(value_function, child, states) for child in family.children}
    (cuts,) = new_cuts(value_function, family, states, children)
    return family.pools[0].add(states, states[:, :0], cuts)


def _highest_cuts(value_function: ValueFunction, node: int, states: Array) -> ChildValues:
    """What the cuts of each of a node's outcomes say of its value at each state."""
    planes, counts, _ = value_function.outcome_pools[node].cuts()
    planes = planes[:, :, : counts.max()]
    heights = states @ planes[:, :-1] + planes[:, -1:]  # shape (outcomes, points, cuts)
    heights = np.where(np.arange(counts.max()) < counts[:, None, None], heights, -np.inf)
    slopes = planes[np.arange(len(counts)), :-1, heights.argmax(axis=2).T]
    return ChildValues(
        value_function.graph.nodes[node].probabilities, heights.max(axis=2).T, slopes
    )
