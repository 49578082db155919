import numpy as np
import pytest
from scipy import stats

import sdpgym
from sdpgym_agents import (
    BaseStock,
    ConstantOrder,
    GreedyDispatch,
    Myopic,
    Random,
)
from support import refused, within_error


def test_myopic_orders_the_newsvendor_quantity():
    agent = Myopic(sdpgym.problem("LotSizing", fixed_cost=0))
    assert agent.predict([1, 4])[0] == stats.poisson.ppf(10 / 11, 20) - 4


def test_random_is_uniform_over_the_feasible_actions():
    actions, _ = Random(sdpgym.problem("SmallInventory")).predict(np.tile([0, 1], (3000, 1)))
    counts = np.bincount(actions, minlength=5)
    assert counts[0] == counts[4] == 0
    assert stats.chisquare(counts[1:4]).pvalue > 1e-3


def test_constant_order_costs_what_its_markov_chain_says():
    problem = sdpgym.problem("LostSales", max_stock=100, cutoff=300)
    agent = ConstantOrder(problem, sample_steps=2000).learn()
    assert agent.levels == {"quantity": [4]}
    stock, demand = np.ogrid[:90, :50]
    masses, left = stats.poisson.pmf(demand, 5), np.maximum(stock - demand, 0)
    moves = np.zeros((90, 90))
    np.add.at(moves, (stock, np.minimum(left + 4, 89)), masses)
    costs = (masses * np.maximum(stock - demand, 4 * (demand - stock))).sum(axis=1)
    expected = np.linalg.matrix_power(moves, 1024)[0] @ costs
    assert within_error(sdpgym.evaluate(problem, agent, 200).scores, expected)


@pytest.mark.parametrize("name", ["BowserFuel", "BowserLocation"])
def test_greedy_dispatch_is_feasible_and_beats_standing_still(name):
    problem = sdpgym.problem(name, instance="generated")
    table = sdpgym.compare(
        problem, {"greedy": GreedyDispatch(problem), "still": Myopic(problem)}, 50
    )
    assert [(row.agent, row.repaired) for row in table.rows] == [("greedy", 0), ("still", 0)]


def test_a_rule_keeps_to_its_family():
    with refused("base-stock does not apply to BowserFuel: it is a rule for inventory"):
        BaseStock(sdpgym.problem("BowserFuel"))
