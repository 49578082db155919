import itertools

import numpy as np
import pytest
from scipy.sparse import linalg

import sdpgym
from sdpgym import Average, Discounted, Finite
from sdpgym.errors import TooLargeError
from sdpgym.model import Between, Chance, Variable
from sdpgym_agents import DP
from sdpgym_agents.dp import solving
from support import RandomModel, refused

ITERATIONS = ["value-iteration", "policy-iteration"]


def chain(costs, following, criterion):
    """A deterministic model, from each state's costs and successors by action."""
    return sdpgym.dynamic_program(
        initial_state=0,
        actions=lambda period, state: range(len(costs[state])),
        noise=[0],
        transition=lambda period, state, action, _: following[state][action],
        cost=lambda period, state, action, _: costs[state][action],
        criterion=criterion,
    )


@pytest.mark.parametrize("method", ["forward", "backward"])
@pytest.mark.parametrize("seed", range(6))
def test_recursion_equals_brute_force(seed, method):
    model, sense = RandomModel(seed, ending=seed % 3 == 0), ("min", "max")[seed % 2]
    best = {"min": min, "max": max}[sense]
    agent = DP(model.build(Finite(4, 0.9), sense), method=method).learn()
    value = model.brute_force(4, 0.9, best)
    assert agent.result.value == pytest.approx(value(0, 0))
    for state in range(5):
        action_values = agent.action_values(state, 2)
        assert sorted(action_values) == sorted(model.offered[state])
        assert agent.value(state, 2) == pytest.approx(value(2, state))
        assert action_values[agent.action(state, 2)] == best(action_values.values())
        assert best(action_values.values()) == pytest.approx(value(2, state))


def best_of_all_policies(model, discount):
    states, values = np.arange(model.size), []
    for policy in itertools.product(*model.offered):
        moves = model.odds[states, policy]
        costs = (moves * model.payoffs[states, policy]).sum(axis=1)
        if discount == 1:
            values.append(np.linalg.matrix_power(moves, 512)[0] @ costs)
        else:
            system = np.eye(model.size) - discount * moves[:, : model.size]
            values.append(np.linalg.solve(system, costs)[0])
    return min(values), max(values)


@pytest.mark.parametrize("method", ITERATIONS)
@pytest.mark.parametrize("criterion", [Discounted(0.5), Discounted(0.999), Average()])
@pytest.mark.parametrize("seed", range(4))
def test_iteration_equals_the_best_of_all_policies(seed, criterion, method):
    model = RandomModel(seed, ending=seed % 2 and criterion.discount < 1)
    optima = best_of_all_policies(model, criterion.discount)
    for sense, optimum in zip(("min", "max"), optima, strict=True):
        problem = model.build(criterion, sense)
        agent = DP(problem, method=method).learn()
        assert agent.result.kind == "optimum"
        assert abs(agent.result.value - optimum) <= agent.result.error + 1e-10
        assert agent.result.error < 1e-6
        assert agent.action_values(1)[agent.action(1)] == pytest.approx(agent.value(1), abs=1e-5)
        early = DP(problem, method=method).learn(iterations=1).result
        assert (early.kind, early.stopped_by) == ("bound", "iterations")
        assert -1e-12 <= problem.sign * (optimum - early.value) <= early.error + 1e-12


@pytest.mark.parametrize("method", ITERATIONS)
@pytest.mark.parametrize(
    ("costs", "following", "criterion", "value"),
    [
        ([[0]], [[0]], Discounted(0.9), 0),
        ([[0]], [[0]], Average(), 0),
        ([[2, 1]], [[0, 0]], Discounted(0.9), 10),
        ([[7]], [[None]], Discounted(0.9), 7),
        ([[1], [3]], [[1], [0]], Average(), 2),  # periodic
        ([[1, 5], [0.5, 5]], [[0, 1], [1, 0]], Average(), 0.5),  # the first policy has two classes
    ],
)
def test_edge_cases(costs, following, criterion, value, method):
    result = DP(chain(costs, following, criterion), method=method).learn().result
    assert (result.kind, result.value) == ("optimum", pytest.approx(value))


@pytest.mark.parametrize("method", ITERATIONS)
def test_gains_that_differ_by_state_are_not_called_solved(method, monkeypatch):
    monkeypatch.setattr(solving, "_PATIENCE", 50)
    result = (
        DP(chain([[0, 0], [1], [2]], [[1, 2], [1], [2]], Average()), method=method).learn().result
    )
    assert (result.kind, result.stopped_by) == ("bound", "stalled")
    assert result.value <= 1 <= result.value + result.error


def test_a_policy_whose_equations_cannot_be_factorised_is_passed_over(monkeypatch):
    def fail(*_):
        raise RuntimeError("failed to factorize matrix")

    monkeypatch.setattr(linalg, "spsolve", fail)
    assert DP(chain([[1], [3]], [[1], [0]], Average())).learn().result.value == pytest.approx(2)


def test_training_resumes_and_the_methods_agree():
    problem = sdpgym.problem("LostSales")
    agent = DP(problem, method="value-iteration").learn(iterations=5).learn()
    assert agent.result.value == pytest.approx(DP(problem).learn().result.value, rel=1e-8)
    assert [entry.iterations for entry in agent.result.history][:7] == [1, 2, 3, 4, 5, 6, 7]


def test_forward_recursion_solves_unreachable_states_on_demand():
    problem = sdpgym.problem("BowserFuel", instance="tiny")
    forward, backward = (DP(problem, method=method).learn() for method in ("forward", "backward"))
    state = (3, 7, 9, 1, 4)
    assert state in backward.policy(1).keys() - forward.policy(1).keys()
    assert forward.value(state, 1) == pytest.approx(backward.value(state, 1))


@pytest.mark.parametrize(
    ("name", "parameters", "options", "alternative"),
    [
        ("BowserFuel", {"instance": "generated", "assets": 25}, {}, "dp-waning"),
        ("BowserFuel", {"instance": "large"}, {"memory_limit": 0.002}, "dp-waning"),
        ("BowserFuel", {"instance": "example"}, {"method": "backward"}, "method=forward"),
        ("LostSales", {"lead_time": 10}, {}, "classic rule"),
        ("LotSizing", {"means": [1e5] * 3}, {}, "dp-waning"),
    ],
)
def test_a_model_too_large_is_refused_with_its_size(name, parameters, options, alternative):
    with pytest.raises(TooLargeError, match=rf"[\d,]+ states.* GB.*{alternative}"):
        DP(sdpgym.problem(name, **parameters), **options).learn()


class Walk(sdpgym.DynamicProgram):
    variables = (Variable("place", 0, 2),)
    actions = (Variable("stride", 0, 1),)
    initial_state = (0,)
    criterion = Finite(5)

    def __init__(self, room):
        self.room = room

    def options(self, period, state):
        return (Between(1, np.minimum(self.room - state[0], 1)),)

    def decide(self, period, state, action):
        return (state[0] + action[0],), {"cost": 1}

    def chances(self, period):
        return [Chance([0], lambda values, outcome: (values, {}), on=(0,))]


def test_faults_of_a_subclass_are_named():
    with refused("state 2 of Walk is a dead end"):
        DP(Walk(2)).learn()
    with refused("takes place to 3, outside its range"):
        DP(Walk(9)).learn()
    assert Walk(2).fingerprint != Walk(9).fingerprint


def test_misuse_is_named():
    problem = sdpgym.problem("SmallInventory")
    agent = DP(problem).learn()
    for call, cause in [
        (lambda: DP(problem).predict([0, 1]), r"learn\(\)"),
        (lambda: DP(problem, method="value-iteration"), "finite horizon"),
        (lambda: DP(problem, metod="forward"), "Did you mean 'method'"),
        (lambda: DP(sdpgym.make(problem)), "env.unwrapped.problem"),
        (lambda: DP(problem).learn(seconds=-1), "seconds"),
        (lambda: agent.value(1, period=3), "periods 0 to 2"),
        (lambda: agent.value((1, 2)), r"is \(stock\)"),
        (lambda: agent.predict([0, 9]), "stock cannot be 9"),
        (lambda: agent.predict([0]), "shape"),
        (lambda: agent.predict(sdpgym.make(problem).reset()), "reset"),
    ]:
        with refused(cause):
            call()


class Homecoming(Walk):
    """Steps down to place 0 and stays, paying one more than its place."""

    def __init__(self, criterion):
        self.criterion = criterion

    def options(self, period, state):
        return (Between(0, np.minimum(state[0], 1)),)

    def decide(self, period, state, action):
        return (state[0] - action[0],), {"cost": 1 + state[0]}


@pytest.mark.parametrize(("criterion", "excess"), [(Discounted(0.5), 2.5), (Average(), 3)])
def test_an_endless_problem_solves_unreachable_states_on_demand(criterion, excess):
    agent = DP(Homecoming(criterion)).learn()
    assert agent.policy() == {0: 0}
    assert agent.value(2) - agent.value(0) == pytest.approx(excess)
