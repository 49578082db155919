import numpy as np
import pytest
import torch

import sdpgym
from dp_support import Workshop
from sdpgym.envs.batch import Batch
from sdpgym.envs.streams import episode_seeds
from sdpgym.model import Between, Chance, Variable, lookup, maximum, minimum
from sdpgym_agents import DP, HDPO
from sdpgym_agents.discrete import random_action
from sdpgym_agents.hdpo.columns import RelaxedColumn, detached
from sdpgym_agents.hdpo.relaxation import relaxed_step
from sdpgym_agents.hdpo.unrolling import unrolled_cost
from support import RandomModel, refused

SMOOTH = [
    ("LostSales", {"lead_time": 3}),
    ("LotSizing", {"fixed_cost": 0, "unit_cost": 1}),
    ("Perishable", {"issuing": "lifo"}),
    ("DualSourcing", {"lead_time": 3}),
    ("Serial", {"lead_times": [2, 1], "holding": [1, 0.5]}),
    ("Substitution", {}),
    ("RandomLotSizing", {"fixed_cost": (0, 0), "periods": 6}),
]


def starts(problem, count):
    return Batch(problem, episode_seeds("training", 0, count)).state


def relaxed(columns):
    return [RelaxedColumn(torch.tensor(column, dtype=torch.float64)) for column in columns]


@pytest.mark.parametrize(("name", "parameters"), SMOOTH)
def test_on_whole_amounts_the_relaxed_period_is_the_envs(name, parameters):
    problem, rng = sdpgym.problem(name, **parameters), np.random.default_rng(1)
    state = starts(problem, 50)
    for elapsed in range(6):
        period = elapsed if problem.horizon else 0
        action = random_action(problem, period, state, rng.random((len(problem.actions), 50)))
        noise = rng.random((problem.draws, 50))
        after, cost = relaxed_step(problem, period, relaxed(state), relaxed(action), noise)
        state, parts, _, _ = problem.step(period, state, action, [*noise])
        np.testing.assert_array_equal([*map(detached, after)], state)
        np.testing.assert_allclose(detached(cost), problem.sign * sum(parts.values()))


@pytest.mark.parametrize(("name", "parameters"), SMOOTH)
def test_the_gradient_is_that_of_finite_differences(name, parameters):
    problem, rng = sdpgym.problem(name, **parameters), np.random.default_rng(2)
    width, parts = len(problem.variables), len(problem.actions)
    noise, first = rng.random((6, problem.draws, 20)), starts(problem, 20)

    def cost(weights):
        def policy(inputs):
            return 2.3 + inputs[:, :width] @ weights[1:] + weights[0]

        soft = np.full(parts, 0.3)
        return unrolled_cost(problem, policy, first, noise, np.ones(6), soft, torch.float64).cost

    weights = torch.tensor(rng.normal(0, 0.1, (width + 1, parts)), requires_grad=True)
    direction = torch.tensor(rng.normal(size=weights.shape))
    cost(weights).backward()
    with torch.no_grad():
        slope = (cost(weights + 1e-7 * direction) - cost(weights - 1e-7 * direction)) / 2e-7
    assert abs(slope) > 0.01
    assert (weights.grad * direction).sum().item() == pytest.approx(slope.item(), rel=1e-4)


def test_rounded_paths_reach_whole_states_and_keep_their_gradient():
    problem, order = sdpgym.problem("LostSales"), torch.tensor([[2.3]], requires_grad=True)
    noise, unscored = np.random.default_rng(0).random((3, 1, 4)), np.zeros(3)
    first, soft = starts(problem, 4), np.array([0.01])
    _, _, (_, due) = unrolled_cost(
        problem, lambda _: order.expand(4, 1), first, noise, unscored, soft, rounded=0.5
    )
    np.testing.assert_allclose(detached(due), [2, 2, 2.3, 2.3], rtol=1e-6)
    due.values.sum().backward()
    assert order.grad.item() == pytest.approx(4)


class Shop(sdpgym.DynamicProgram):
    """A user's own model: a profit, a discount, and a price of supply that moves by itself."""

    variables = (Variable("stock", 0, 40), Variable("market", 0, 1, categorical=True))
    actions = (Variable("order", 0, 40),)
    initial_state, criterion, sense = (0, 0), sdpgym.Discounted(0.7), "max"

    def options(self, period, state):
        return (Between(0, 40 - state[0]),)

    def decide(self, period, state, action):
        return (state[0] + action[0], state[1]), {"cost": -self.bill(state[1], action[0])}

    def bill(self, market, order):
        return lookup(np.array([1.0, 3.0]), market) * order

    def chances(self, period):
        moves = Chance([0, 1], lambda _, market: ((market,), {}), on=(1,))
        return [Chance(range(4, 13), self.sell, on=(0,)), moves]

    def sell(self, stock, demand):
        left = maximum(stock[0] - demand, 0)
        return (left,), {"cost": 5 * minimum(stock[0], demand) - 0.2 * left}


@pytest.mark.parametrize(
    "problem",
    [
        Shop(),
        sdpgym.problem("LostSales", lead_time=1),
        sdpgym.problem("LotSizing", fixed_cost=0, means=[5, 20, 10]),
    ],
    ids=["discounted profit", "average", "finite"],
)
def test_it_comes_close_to_the_optimum(problem):
    agent = HDPO(problem, paths=128, periods=8).learn(iterations=80)
    assert sdpgym.regret(agent, DP(problem).learn()).gap < 0.02
    assert sdpgym.evaluate(problem, agent, 5).repairs == 0


def billing(bill):
    return type("Shop", (Shop,), {"bill": lambda self, market, order: bill(order)})()


class Closing(Shop):
    def is_terminal(self, state):
        return state[0] == 0


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (sdpgym.problem("LotSizing"), "its cost jumps, as a fixed cost does"),
        (sdpgym.problem("LostSales", fixed_cost=0.01), "its cost jumps"),
        (sdpgym.problem("BowserFuel", instance="tiny"), "next_node is categorical"),
        (sdpgym.problem("Production"), "lists its states and actions"),
        (Workshop(0, sdpgym.Finite(3)), "come from a table"),
        (RandomModel(0).build(sdpgym.Finite(3)), "come from a table"),
        (billing(lambda order: 4 * np.ceil(order / 5)), "its cost jumps"),
        (billing(lambda order: lookup(np.arange(41.0), order)), "looks up a table by an amount"),
        (billing(lambda order: np.arctan(order)), "applies numpy.arctan to an amount"),
        (Closing(), "can end early"),
    ],
)
def test_a_problem_without_a_gradient_is_refused_with_the_cause(problem, cause):
    with refused(f"hdpo does not apply to {problem.name}: .*{cause}"):
        HDPO(problem)


@pytest.mark.parametrize(
    "bill",
    [
        lambda order: np.where(order > 10, 2 * order - 10, order),
        lambda order: np.sqrt(order + 1) + abs(order - 3) ** 2 / 10,
        lambda order: np.clip(order, 2, 9) + np.log1p(order),
        lambda order: np.sqrt(order),
    ],
)
def test_a_continuous_cost_in_numpys_functions_is_trained_on(bill):
    agent = HDPO(billing(bill), paths=16, periods=3).learn(iterations=3)
    assert agent.result.stopped_by == "iterations"
