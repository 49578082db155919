"""The adaptive convex relaxation of a node's choice between options.

The choice is carried into the cost-to-go as a state, a weight for each option, and the weights
are relaxed from the corners of the simplex to all of it. Each option then has its own share of
the variables, and its bounds, right-hand sides and cuts are scaled by its weight (Balas, 1979).
That is one linear program, whose value is convex in the incoming state.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.program import Cuts, Program
from sdpgym.lp.terms import FIXED, ONE, Terms, incoming
from sdpgym.model.columns import Array
from sdpgym_agents.sddp.cuts.pool import Pool


def hull(indicators: range, box: Array, program: Program) -> Program:
    """The convex hull of a linked program over its options, for incoming states in a box."""
    if program.is_quadratic:
        raise SdpgymError(
            "relaxation=adaptive takes no quadratic costs at a node with options. Use "
            "relaxation=lagrangian."
        )
    single, state = program.relaxed().with_free_state(*box)
    assert single.linked is not None
    size = single.columns
    bounds = Terms.stack([single.low, single.high.times(-1.0)]).simplified()
    signs = np.repeat([1.0, -1.0], size)
    endless = np.isin(np.arange(2 * size), bounds.rows[np.isinf(bounds.coefficients)])
    scaled = np.isin(np.arange(2 * size), bounds.rows) & ~endless  # a bound of 0 needs no row
    limits = bounds - Terms.diagonal(np.tile(np.arange(size), 2), FIXED, signs)
    limits = limits.take(np.flatnonzero(scaled))
    low, high = np.where(endless | scaled, -signs * np.inf, 0.0).reshape(2, size)

    whole = replace(Program.empty(), state=program.state, parameters=program.parameters)
    balance = Terms.stack([Terms.diagonal(incoming(np.arange(state.size))), Terms.constant(1)])
    linked = []
    for indicator in indicators:
        first = whole.columns
        whole, _ = whole.with_columns(np.append(low, 0), np.append(high, 1))

        def own(terms: Terms, indicator: int = indicator, first: int = first) -> Terms:
            foreign = np.isin(terms.parameters, indicators) & (terms.parameters != indicator)
            terms = terms.where(~foreign)
            symbols = first + np.where(terms.symbols == ONE, size, terms.symbols)
            parameters = np.where(terms.parameters == indicator, FIXED, terms.parameters)
            return replace(terms, symbols=symbols, parameters=parameters)

        whole = whole.with_constraints(own(single.constraints), single.equality)
        whole = whole.with_constraints(own(limits), False).with_cost(own(single.objective))
        balance -= own(Terms.stack([state, Terms.constant(1)]))
        linked.append(first + np.append(single.linked, size))
    return replace(whole.with_constraints(balance, True), linked=np.concatenate(linked))


def hull_cuts(pools: Sequence[Pool]) -> Cuts:
    """A group for each option, in which its lower bound and intercepts multiply its weight."""
    every = [pool.single_cuts() for pool in pools]
    width, counts = every[0].shape[1], np.array([1 + len(cuts) for cuts in every])
    planes = np.zeros((len(pools), len(pools) * width + 1, counts.max()))
    for option, (pool, cuts) in enumerate(zip(pools, every, strict=True)):
        block = planes[option, option * width : (option + 1) * width]
        block[-1, 0], block[:, 1 : counts[option]] = pool.lower_bound, cuts.T
    return Cuts(planes, counts, min(pool.lower_bound for pool in pools))
