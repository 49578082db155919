"""dp without stored transitions, against a solver in plain Python that shares no code with it."""

import functools
import itertools
import math

import numpy as np
import pytest

import sdpgym
import sdpgym_agents
from dp_support import Workshop, streamed
from sdpgym import Average, Discounted, Finite
from sdpgym.model import Between, Chance, Conditional, Variable, minimum
from sdpgym_agents import DP
from sdpgym_agents.dp import solving
from sdpgym_agents.dp.keysets import KeySet
from sdpgym_agents.dp.streamed import period
from support import refused


def feasible(problem, period, state):
    options = problem.options(period, state)
    every = itertools.product(*(range(part.size) for part in problem.actions))
    allowed = (a for a in every if all(o.repair(x) == x for o, x in zip(options, a, strict=True)))
    return [a for a in allowed if tuple(problem.trim(period, state, a)) == a]


def chance_paths(chances, state, cost):
    paths = [(1.0, list(state), cost)]
    for chance in chances:
        paths, before = [], paths
        for weight, values, paid in before:
            own = [values[position] for position in chance.on]
            if isinstance(chance.noise, Conditional):
                law = enumerate(chance.noise.probabilities(own))
            else:
                law = zip(chance.noise.values, chance.noise.probabilities, strict=True)
            for outcome, probability in law:
                after, parts = chance.effect(own, outcome)
                changed = dict(enumerate(values)) | dict(zip(chance.on, after, strict=True))
                if probability:
                    paths.append(
                        (weight * probability, [*changed.values()], paid + sum(parts.values()))
                    )
    return paths


def brute_force(problem):
    """The optimum, and a function from a period and a state to its action values."""
    size, discount = len(problem.variables), problem.criterion.discount
    best = min if problem.sense == "min" else max

    @functools.cache
    def moves(period, state):
        found = {}
        for action in [] if problem.is_terminal(state) else feasible(problem, period, state):
            after, parts = problem.decide(period, state, action)
            paths = chance_paths(problem.chances(period), after, sum(parts.values()))
            found[action] = [(p, tuple(to[:size]), paid) for p, to, paid in paths]
        return found

    def worth(period, state, later):
        return {
            action: sum(p * (paid + discount * later(to)) for p, to, paid in paths)
            for action, paths in moves(period, state).items()
        }

    starts = [(p, tuple(s)) for p, s, _ in chance_paths(problem.opening, problem.initial_state, 0)]
    if problem.horizon:

        @functools.cache
        def value(period, state):
            return (
                best(values(period, state).values(), default=0) if period < problem.horizon else 0
            )

        def values(period, state):
            return worth(period, state, functools.partial(value, period + 1))

        return sum(p * value(0, state) for p, state in starts), values
    optimum, value_of = iterate(moves, starts, discount, best)
    return optimum, lambda _, state: worth(0, state, value_of)


def iterate(moves, starts, discount, best):
    """Value iteration in half steps, on a dense matrix."""
    number = {state: index for index, (_, state) in enumerate(starts)}
    states, rows = [*number], []
    for index, state in enumerate(states):
        for paths in moves(0, state).values():
            for _, to, _ in paths:
                if number.setdefault(to, len(states)) == len(states):
                    states.append(to)
            rows.append((index, paths))
    matrix, costs = np.zeros((len(rows), len(states))), np.zeros(len(rows))
    for row, (_, paths) in enumerate(rows):
        for p, to, paid in paths:
            matrix[row, number[to]] += p
            costs[row] += p * paid
    alive, firsts = np.unique([index for index, _ in rows], return_index=True)
    table, extreme = np.zeros(len(states)), np.minimum if best is min else np.maximum
    for _ in range(600):
        step = (extreme.reduceat(costs + discount * matrix @ table, firsts) - table[alive]) / 2
        table[alive] += step
    gain = 2 * step.mean() if discount == 1 else 0
    optimum = gain if discount == 1 else sum(p * table[number[state]] for p, state in starts)
    return optimum, lambda state: table[number[state]]


@pytest.mark.parametrize("criterion", [Finite(3, 0.9), Discounted(0.8), Average()])
@pytest.mark.parametrize("seed", range(4))
def test_every_method_equals_brute_force(seed, criterion, monkeypatch):
    problem = Workshop(seed, criterion)
    optimum, action_values = brute_force(problem)
    finite = "forward", "backward"
    methods = finite if problem.horizon else ("policy-iteration", "value-iteration")
    stored = DP(problem).learn()
    monkeypatch.setattr(period, "_FEW_KEYS", 1 if seed < 2 else 2**22)
    for agent in stored, *(streamed(problem, method=method).learn() for method in methods):
        assert agent.result.kind == "optimum"
        assert abs(agent.result.value - optimum) <= agent.result.error + 1e-11
        last = (problem.horizon or 1) - 1
        policy = agent.policy(last)
        assert policy.items() >= stored.policy(last).items()
        for state in [*stored.policy(last)][::25]:
            expected, found = action_values(last, state), agent.action_values(state, last)
            assert found.keys() == expected.keys()
            offsets = np.array([found[action] - expected[action] for action in found])
            assert np.ptp(offsets) < 1e-6
            assert abs(offsets[0]) < 1e-6 or isinstance(criterion, Average)
            assert found[policy[state]] == pytest.approx(agent.value(state, last), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("LostSales", {"lead_time": 3, "max_order": 7}),
        ("LostSales", {"lead_time": 0, "fixed_cost": 5}),
        ("LotSizing", {"means": [3, 6]}),
        ("BowserLocation", {}),
        ("Perishable", {"shelf_life": 2, "mean": 2}),
        ("DualSourcing", {}),
        ("Substitution", {"means": [2, 1], "max_orders": [7, 4]}),
    ],
)
def test_the_catalogue_has_the_same_optima_either_way(name, parameters):
    problem = sdpgym.problem(name, **parameters)
    agent = streamed(problem, block=2**14).learn()
    assert agent.result.value == pytest.approx(DP(problem).learn().result.value, rel=1e-8)


def test_threads_do_not_change_the_answer():
    problem = sdpgym.problem("LostSales", lead_time=3, max_order=7)
    one, three = (streamed(problem, threads=n, block=2**12).learn() for n in (1, 3))
    assert (one.result.value, one.policy()) == (three.result.value, three.policy())


def test_the_method_follows_the_size(monkeypatch):
    problem, started = sdpgym.problem("LostSales", lead_time=3), []
    monkeypatch.setattr(solving, "load_kernels", started.append)
    value = DP(problem).learn().result.value
    assert not started
    assert DP(problem, memory_limit=0.001).learn().result.value == pytest.approx(value, rel=1e-8)
    assert started


class Shelves(sdpgym.DynamicProgram):
    """Stock of two kinds, with a cost that `charge` works out from the state."""

    variables = (Variable("a", 0, 9), Variable("b", 0, 9))
    actions = (Variable("order", 0, 3),)
    initial_state = (5, 5)
    criterion = Discounted(0.9)

    def __init__(self, charge):
        self.charge = charge

    def options(self, period, state):
        return (Between(0, 3),)

    def decide(self, period, state, action):
        a, b = state
        return (b, minimum(a + action[0], 9)), {"cost": self.charge(state) + action[0]}

    def chances(self, period):
        return [Chance(range(4), lambda a, d: ((abs(a[0] - d),), {}), on=(0,))]


@pytest.mark.parametrize(
    "charge",
    [
        lambda state: abs(np.stack(state, axis=-1) @ [1, 2] - 12),
        lambda state: abs(np.column_stack(state) @ [1, 2] - 12),  # its shape is wrong on a grid
        lambda state: abs(np.array(state).T.reshape(-1, 2) @ [1, 2] - 12)[: np.size(state[0])],
        lambda state: abs(state[0] + 2 * state[1] - 12) * (np.ndim(state[0]) < 2),  # or its value
    ],
)
def test_a_model_need_not_broadcast(charge):
    expected = DP(Shelves(lambda state: abs(state[0] + 2 * state[1] - 12))).learn().result.value
    assert streamed(Shelves(charge)).learn().result.value == pytest.approx(expected, rel=1e-8)


def test_a_model_that_broadcasts_is_mostly_called_on_grids():
    shapes = []

    def charge(state):
        shapes.append(np.ndim(state[0]))
        return state[0] * state[1]

    streamed(Shelves(charge), method="value-iteration").learn(iterations=20)
    assert shapes[-30:].count(2) >= 20


def test_faults_of_a_model_are_named():
    class Overflowing(Shelves):
        def decide(self, period, state, action):
            return (state[1], state[0] + action[0]), {}

    class Stuck(Shelves):
        def options(self, period, state):
            return (Between(0, minimum(7 - state[1], 3)),)

    with refused(r"takes b to 1\d, outside its range"):
        streamed(Overflowing(None)).learn()
    with refused(r"state \(\d, [89]\) of Stuck is a dead end"):
        streamed(Stuck(sum)).learn()
    with refused("a cost that is NaN"):
        streamed(Shelves(lambda state: np.where(state[0] == 9, math.nan, 1))).learn()


def test_a_model_that_changes_during_the_solve_is_stopped():
    class Drifting(Shelves):
        top = 6

        def decide(self, period, state, action):
            return (state[1], minimum(state[0] + action[0], self.top)), {"cost": state[0]}

    problem = Drifting(None)
    with refused("leads to other states than when they were listed"):
        streamed(problem).learn(progress=lambda _: setattr(problem, "top", 9))


def test_gains_that_differ_by_state_are_not_called_solved(monkeypatch):
    class Fork(Shelves):
        criterion, initial_state = Average(), (0, 0)

        def decide(self, period, state, action):
            return (0, state[1] + (state[1] == 0) * (action[0] + 1)), {"cost": state[1]}

    monkeypatch.setattr(solving, "_PATIENCE", 20)
    result = streamed(Fork(None)).learn().result
    assert (result.kind, result.stopped_by) == ("bound", "stalled")
    assert result.value <= 1 <= result.value + result.error


class Seasons(sdpgym.DynamicProgram):
    """Stock for a demand that rises through a cycle of weeks, which makes the chain periodic."""

    actions = (Variable("order", 0, 3),)
    initial_state = (0, 0)

    def __init__(self, weeks, criterion):
        self.weeks, self.criterion = weeks, criterion
        self.variables = (Variable("stock", 0, 9), Variable("week", 0, weeks - 1))

    def options(self, period, state):
        return (Between(0, minimum(9 - state[0], 3)),)

    def decide(self, period, state, action):
        return (state[0] + action[0], (state[1] + 1) % self.weeks), {}

    def chances(self, period):
        return [Chance(range(3), self.sell, on=(0, 1))]

    def sell(self, values, extra):
        demand = extra + 4 * values[1] // self.weeks
        sold = minimum(values[0], demand)
        return (values[0] - sold, values[1]), {"cost": values[0] - sold + 9 * (demand - sold)}


@pytest.mark.parametrize("criterion", [Discounted(0.9999), Average()])
def test_a_periodic_chain_takes_few_sweeps(criterion, monkeypatch):
    problem, sweeps = Seasons(52, criterion), itertools.count()
    look_ahead = period.BellmanOperator.look_ahead
    monkeypatch.setattr(
        period.BellmanOperator, "look_ahead", lambda *given: (next(sweeps), look_ahead(*given))
    )
    result = streamed(problem, block=2**14, threads=1).learn(iterations=30).result
    assert result.kind == "optimum"
    assert result.value == pytest.approx(DP(problem).learn().result.value, rel=1e-8)
    assert next(sweeps) < 2000  # sweeps alone would take 30,000 or more


@pytest.mark.parametrize("criterion", [Finite(3), Discounted(0.8), Average(30, 5)])
def test_a_packed_policy_is_saved_judged_and_extended(criterion, tmp_path):
    problem = Workshop(0, criterion)
    stored, agent = DP(problem).learn(), streamed(problem).learn()
    agent.save(tmp_path / "policy.zip")
    loaded = sdpgym_agents.load(tmp_path / "policy.zip", problem)
    assert loaded.policy() == agent.policy()
    myopic = sdpgym_agents.Myopic(problem)
    expected = sdpgym.regret(myopic, stored)
    assert expected.mean > 0.01
    assert sdpgym.regret(myopic, loaded).mean == pytest.approx(expected.mean, rel=1e-6)
    far, near = problem.unreachable, next(iter(stored.policy()))
    assert far not in loaded.policy()
    assert loaded.value(far) - loaded.value(near) == pytest.approx(
        stored.value(far) - stored.value(near), abs=1e-6
    )
    assert loaded.action_values(far)[loaded.action(far)] == pytest.approx(loaded.value(far))


def test_a_policy_too_large_for_a_dict_says_so():
    agent = DP(sdpgym.problem("LostSales", lead_time=3), memory_limit=0.001).learn()
    with refused(r"2,925 states.*action\(\)"):
        agent.policy()


def test_a_bitmap_ranks_its_keys():
    rng = np.random.default_rng(0)
    keys = np.unique(np.concatenate([rng.integers(2**61, size=50), rng.integers(500, size=400)]))
    words, firsts = np.unique(keys >> 6, return_index=True)
    bitmap = KeySet.of_bitmap(words, np.bitwise_or.reduceat(1 << (keys & 63), firsts))
    assert bitmap.members().tolist() == keys.tolist()
    ranks, found = bitmap.locate(np.concatenate([keys, np.setdiff1d(keys + 1, keys)]))
    assert ranks[found].tolist() == list(range(len(keys))) == np.flatnonzero(found).tolist()
    blocks = [range(len(keys))[ranks] for _, ranks in bitmap.blocks(40)]
    assert [*itertools.chain(*blocks)] == list(range(len(keys)))
