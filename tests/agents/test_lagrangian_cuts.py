"""Lagrangian cuts that start from earlier searches, against the convex envelope by brute force."""

import itertools

import numpy as np
import pytest
from scipy import linalg, optimize

import sdpgym
from sdpgym import Graph, PolicyGraph
from sdpgym_agents import PolicyGraphSDDP
from sdpgym_agents.plugins import TrialPoints
from sdpgym_agents.sddp.plugins import lagrangian
from sdpgym_agents.sddp.plugins.duality import ConvexRelaxation

CAPACITY, PENALTY, HOLDING = 4, 9, 0.3


class Batches:
    """Two continuous stocks, which three kinds of batch refill. Any imbalance has a penalty."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.yields, self.prices = rng.uniform(0, 3, (2, 3)), rng.uniform(1, 6, 3)
        self.demands = rng.uniform(0, 4, (2, 2))
        self.problem = PolicyGraph(self.build, Graph.linear(3))

    def build(self, stage, _):
        stock = stage.state("stock", initial=[1, 1], high=CAPACITY)
        made = stage.variable("made", high=1, shape=3, integer=True)
        short, over = stage.variable("short", shape=2), stage.variable("over", shape=2)
        change = self.yields @ made - stage.random("demand", self.demands) + short - over
        stage.require(stock.outgoing == stock.incoming + change)
        stage.cost(self.prices @ made + (PENALTY * (short + over) + HOLDING * stock.outgoing).sum())

    def mixture(self, demand, cuts, state=None, price=(0, 0)):
        """The cheapest mixture of the eight choices, each from stocks of its own bought at `price`.

        With `state` as their mean, that is the convex envelope there. A choice's columns are its
        share, and that share of the stocks before and after, of both imbalances and of the future.
        """
        share, before, after, short, over, future = np.split(np.eye(10), [1, 3, 5, 7, 9])
        limits = [before - CAPACITY * share, after - CAPACITY * share]
        limits.append(cuts[:, :-1] @ after + cuts[:, -1:] * share - future)
        rest = (PENALTY * (short + over) + HOLDING * after).sum(axis=0) + future[0] - price @ before
        choices = np.array([*itertools.product([0, 1], repeat=3)])
        changes = choices @ self.yields.T - demand
        balances = [before + change[:, None] * share + short - over - after for change in changes]
        means = np.tile(share if state is None else np.vstack([share, before]), 8)
        upper = linalg.block_diag(*[np.vstack(limits)] * 8)
        return optimize.linprog(
            (rest + np.outer(choices @ self.prices, share)).ravel(),
            upper,
            np.zeros(len(upper)),
            np.vstack([linalg.block_diag(*balances), means]),
            np.r_[np.zeros(16), 1, () if state is None else state],
        ).fun


@pytest.mark.parametrize("seed", range(3))
def test_each_cut_touches_the_convex_envelope_while_the_future_changes(seed):
    model, handler, checked = Batches(seed), ConvexRelaxation("lagrangian", ["lagrangian"]), []

    def anywhere(training):
        return [TrialPoints(node, training.rng.uniform(0, CAPACITY, (1, 2))) for node in (1, 0)]

    def checking(batch):
        duals, cases = handler(batch), batch.cases(0)
        pool = batch.context.value_function.pools[batch.node][0]
        cuts = np.vstack([pool.single_cuts(), [0, 0, pool.lower_bound]])
        demands = cases.parameters[cases.pairs[1], :2]
        for state, demand, value, slope in zip(batch.states, demands, *duals[:2], strict=True):
            assert value == pytest.approx(model.mixture(demand, cuts, state), abs=1e-5)
            assert value - slope @ state <= model.mixture(demand, cuts, price=slope) + 1e-7
            checked.append(value)
        return duals

    options = {"forward_pass": anywhere, "duality": checking, "selection": False, "episodes": 2}
    PolicyGraphSDDP(model.problem, **options).learn(iterations=6)
    assert len(checked) == 24


def test_a_point_that_comes_again_needs_no_search(monkeypatch):
    solves, buy = [], lagrangian.buy_states
    monkeypatch.setattr(lagrangian, "buy_states", lambda *given: solves.append(1) or buy(*given))
    points = [TrialPoints(1, np.array([[1.3, 2.1], [0.2, 3.3]]))]
    options = {"integer_cuts": "lagrangian", "forward_pass": lambda _: points, "episodes": 2}
    agent = PolicyGraphSDDP(Batches(0).problem, **options).learn(iterations=1)
    first = len(solves)
    agent.learn(iterations=1)
    assert len(solves) == first > 2


def test_threads_change_no_cut():
    problem = sdpgym.problem("HydrothermalSecurity", stages=2)
    options = {"integer_cuts": "lagrangian", "paths": 1, "discretisation": {"samples": 40}}
    one, three = (
        PolicyGraphSDDP(problem, threads=threads, episodes=2, **options).learn(iterations=2)
        for threads in (1, 3)
    )
    np.testing.assert_equal(one._export(), three._export())
