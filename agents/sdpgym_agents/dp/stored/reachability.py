"""The states that can be reached over an endless horizon."""

from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sdpgym.model.columns import Array
from sdpgym_agents.dp.keys import distinct, locate
from sdpgym_agents.dp.limits import DeadlinePassedError
from sdpgym_agents.dp.stored.period import PeriodBuilder, StoredPeriod
from sdpgym_agents.dp.tables import TablePolicy

_DEEP = 64  # the periods of search after which a model counts as a long chain


def closed_period(
    builder: PeriodBuilder, roots: Array, known: TablePolicy | None = None
) -> StoredPeriod:
    """The period from every state that some policy can reach from the roots.

    The search stops at terminal states, and at those that `known` holds.
    """
    states = reachable(builder, roots, known)
    builder.memory.clear()
    builder.memory.begin(len(states))
    return builder.build(0, states, builder.problem.schedule[0])


def reachable(builder: PeriodBuilder, roots: Array, known: TablePolicy | None = None) -> Array:
    """The sorted states of `closed_period`."""

    def to_expand(keys: Array) -> Array:
        keys = keys[builder.alive(keys)]
        return keys[~known.held_values(0, keys)[1]] if known else keys

    found = frontier = to_expand(roots)
    for depth in count():
        if not len(frontier):
            break
        if depth == _DEEP:
            # A long chain needs as many sweeps as it has links, but few linear solves.
            builder.memory.lift_budget()
            if (everything := _search_listed_states(builder, found)) is not None:
                return to_expand(everything)
        builder.memory.begin(len(frontier))
        reached = builder.build(0, frontier, builder.problem.schedule[0]).successors
        frontier = to_expand(reached[~locate(found, reached)[1]])
        found = np.insert(found, found.searchsorted(frontier), frontier)
    return found


def _search_listed_states(builder: PeriodBuilder, roots: Array) -> Array | None:
    """The reachable states, by one search in the graph of all states that the problem lists.

    That spares a long chain a call of the model for each link. It gives None if the list is too
    large or incomplete, or if the model fails on a state, which may be one that it never meets.
    """
    try:
        states = distinct(np.concatenate([roots, builder.listed_states(0)]))[0]
        states = states[builder.alive(states)]
        with np.errstate(all="raise", under="ignore"):
            period = builder.build(0, states, builder.problem.schedule[0])
    except DeadlinePassedError:
        raise
    except Exception:
        return None
    finally:
        builder.memory.clear()
    index, listed = locate(states, period.successors)
    if (builder.alive(period.successors) & ~listed).any():
        return None
    # The nodes are the states, then the states after the decision and after each chance step.
    links = [(np.repeat(np.arange(len(states)), period.choices.counts), period.choices.targets)]
    links += [step.matrix.nonzero() for step in period.steps]
    sizes = [len(states), *(step.matrix.shape[0] for step in period.steps), len(listed)]
    first = np.cumsum([0, *sizes])
    tails = [tail + first[layer] for layer, (tail, _) in enumerate(links)]
    heads = [head + first[layer + 1] for layer, (_, head) in enumerate(links)]
    source = first[-1]  # one more node, which leads to each root
    tails += [np.flatnonzero(listed) + first[-2], np.full(len(roots), source)]
    heads += [index[listed], states.searchsorted(roots)]
    edges = np.concatenate(tails), np.concatenate(heads)
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), (source + 1, source + 1))
    nodes = csgraph.breadth_first_order(graph, source, return_predecessors=False)
    reached: Array = states[np.sort(nodes[nodes < len(states)])]
    return reached
