"""Distributions of instances: their splits, their dynamics, and each instance's own optimum."""

import itertools

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import sdpgym
import sdpgym_agents
from sdpgym.envs.batch import Batch
from sdpgym.envs.streams import episode_seeds
from sdpgym.model import Between, Chance, Conditional, InstanceDistribution, Variable, minimum
from sdpgym_agents import DP, Myopic
from support import refused, within_error


class Stall(InstanceDistribution):
    """A seller with so few instances that splits drawn by chance would overlap at once."""

    sense, parts, criterion = "max", ("sales", "purchases"), sdpgym.Finite(3)
    instance_variables = (Variable("price", 3, 22), Variable("gift", 0, 3))
    variables = (Variable("stock", 0, 5), *instance_variables)
    pending = (Variable("coming", 0, 5),)
    actions = (Variable("order", 0, 5),)
    initial_state, instance_draws, test_instances = (0,), 2, 4
    opening = (Chance([0, 1], lambda values, won: ((won * values[1], values[1]), {}), on=(0, 2)),)

    def draw(self, noise):
        return 3 + (20 * noise[0]).astype(int), (4 * noise[1]).astype(int)

    def options(self, period, state):
        return (Between(0, 5 - state[0]),)

    def decide(self, period, state, action):
        return (*state, action[0]), {"purchases": -2 * action[0]}

    def chances(self, period):
        return [Chance([0, 1, 3], self.sell, on=(3, 1, 0))]

    def sell(self, values, demand):
        coming, price, stock = values
        sold = minimum(stock, demand)
        return (0, price, stock - sold + coming), {"sales": price * sold}


def stall_optimum(price, gift, criterion):
    def value(stock):
        model = sdpgym.dynamic_program(
            initial_state=stock,
            actions=lambda t, s: range(6 - s),
            noise=[0, 1, 3],
            transition=lambda t, s, a, d: s - min(s, d) + a,
            profit=lambda t, s, a, d: price * min(s, d) - 2 * a,
            criterion=criterion,
        )
        return DP(model).learn().result.value

    return (value(0) + value(gift)) / 2


def shown(problem, observation):
    return dict(
        zip((f.name for f in problem.features), observation.astype(int).tolist(), strict=True)
    )


def lot_sizing_from(seen):
    costs = {name: seen[name] for name in ("fixed_cost", "holding", "penalty")}
    means = [seen[f"mean_ahead_{k}"] for k in range(5)]
    return sdpgym.problem("LotSizing", means=means, capacity=100, max_stock=100, **costs)


def bowser_from(seen):
    roads = [(i, j, seen[f"road_{i}_{j}"]) for i, j in itertools.combinations(range(6), 2)]
    arcs = [arc for i, j, far in roads if far for arc in [(i, j, far), (j, i, far)]]
    site = {
        "periods": 5,
        "nodes": 6,
        "bowser_capacity": 20,
        "refuel_step": 4,
        "tank_capacity": [8] * 3,
        "tank_initial": [4] * 3,
        "consumption_mean": [[seen[f"consumption_{a}"]] * 5 for a in range(3)],
        "consumption_max": 6,
        "penalty": 100,
        "arcs": arcs + [(i, i, 0) for i in range(6)],
        "asset_nodes": [[seen[f"asset_{a}_node_ahead_{k}"] for a in range(3)] for k in range(5)],
    }
    return sdpgym.problem("BowserFuel", instance=site)


SEPARATE = {"RandomLotSizing": lot_sizing_from, "RandomBowser": bowser_from}


@pytest.mark.parametrize("name", SEPARATE)
def test_an_episode_is_that_of_the_instance_which_its_observation_describes(name):
    env = sdpgym.make(name, periods=5)
    problem = env.unwrapped.problem
    env.action_space.seed(0)
    for seed in range(15):
        first, info = env.reset(seed=seed)
        twin = sdpgym.make(SEPARATE[name](shown(problem, first)))
        expected_info = twin.reset(seed=seed)[1]
        for period in range(1, 6):
            assert np.array_equal(*(np.hstack(i["action_mask"]) for i in (info, expected_info)))
            action = env.action_space.sample()
            seen, reward, ended, _, info = env.step(action)
            expected, expected_reward, expected_end, _, expected_info = twin.step(action)
            assert seen[: len(expected)].tolist() == expected.tolist()
            assert (reward, ended) == (expected_reward, expected_end)
            assert all(info[key] == expected_info[key] for key in ("costs", "repaired"))
            assert seen[-5] == first[period % 5 - 5]  # the forecast moves up


@pytest.mark.parametrize("name", SEPARATE)
def test_the_optimum_is_the_mean_of_those_of_the_test_instances(name):
    problem = sdpgym.problem(name, periods=5, test_instances=3)
    firsts = np.unique(Batch(problem, episode_seeds("test", 0, 50)).observe(), axis=0)
    twins = [SEPARATE[name](shown(problem, first)) for first in firsts]
    optima = [DP(twin).learn().result.value for twin in twins]
    result = DP(problem).learn().result
    assert (len(optima), result.kind) == (3, "optimum")
    assert result.value == pytest.approx(np.mean(optima), rel=1e-10)
    assert "3 test instances" in result.note
    converted = problem.lot_sizing if name == "RandomLotSizing" else problem.bowser_fuel
    values = [DP(converted(row)).learn().result.value for row in problem.instances()]
    assert sorted(values) == pytest.approx(sorted(optima))


def test_the_test_instances_never_change():
    lots, sites = (sdpgym.problem(name).instances() for name in SEPARATE)
    assert lots[0].tolist() == [67, 2, 20, 10, 7, 10, 13, 14, 15, 14, 10, 7, 11, 14, 14]
    assert (lots.shape, sites.shape) == ((200, 15), (200, 36))
    assert (lots.sum(), sites.sum()) == (51371, 76074)


def test_every_site_is_connected_and_its_assets_keep_to_the_roads():
    problem = sdpgym.problem("RandomBowser", nodes=9, test_instances=30)
    for row in problem.instances():
        site = problem.bowser_fuel(row)
        roads, walks = np.isfinite(site.lengths), np.array(site.site.asset_nodes)
        assert connected_components(roads)[0] == 1
        assert roads[walks[:-1], walks[1:]].all()


def test_training_tuning_and_test_instances_are_disjoint():
    problem = Stall()

    def met(observations):
        return {tuple(row) for row in np.array(observations)[:, 2:].astype(int).tolist()}

    test, tuning, training = (
        met(Batch(problem, episode_seeds(purpose, 7, 2000)).observe())
        for purpose in ("test", "tuning", "training")
    )
    assert test == {*map(tuple, problem.instances("test").tolist())}
    assert tuning == {*map(tuple, problem.instances("tuning").tolist())}
    for split, instances in [("test", test), ("tuning", tuning), ("training", training)]:
        assert {*map(problem.split_of, instances)} == {split}
    assert len(training) > 50

    env, envs = sdpgym.make(problem), sdpgym.make_vec(problem, 1000)
    assert met(envs.reset()[0]) | met(envs.reset(seed=0)[0]) | met(envs.reset()[0]) == training
    assert met([env.reset(seed=seed)[0] for seed in [*[None] * 50, *range(50), 2**70]]) <= training
    seeds = episode_seeds("test", 2**30 - 1, 1000).tolist()
    assert met([env.reset(seed=seed)[0] for seed in seeds[:50]]) == test
    assert met(envs.reset(seed=seeds)[0]) == test
    assert met([env.reset()[0] for _ in range(20)]) | met(envs.reset()[0]) <= training


@pytest.mark.parametrize("criterion", [sdpgym.Finite(3), sdpgym.Discounted(0.3)], ids=str)
def test_a_users_distribution_is_solved_and_judged(criterion):
    problem = Stall()
    problem.criterion = criterion
    planner = DP(problem).learn()
    optima = [stall_optimum(*row, criterion) for row in problem.instances().tolist()]
    assert planner.result.value == pytest.approx(np.mean(optima))
    assert within_error(sdpgym.evaluate(problem, planner, 2000).scores, planner.result.value)

    # Myopic never buys, so it earns what the gift alone sells for.
    def idle(price, stock, period):
        if not stock or period == criterion.length:
            return 0
        later = [idle(price, stock - 1, period + 1), idle(price, stock, period + 1)]
        return (price * (1 + stock) + criterion.discount * sum(later)) / 3

    earned = np.mean([idle(price, gift, 0) / 2 for price, gift in problem.instances().tolist()])
    exact, sampled = (sdpgym.regret(Myopic(problem), planner, exact=e) for e in (True, False))
    assert (exact.exact, sampled.exact) == (True, False)
    assert exact.mean == pytest.approx(planner.result.value - earned, rel=1e-5)
    assert abs(sampled.mean - exact.mean) <= 2 * sampled.ci
    # The gap owes nothing to which instances the few episodes happen to draw.
    table = sdpgym.compare(problem, {"dp": planner, "idle": Myopic(problem)}, 5, judge=True)
    assert [row.gap for row in table.rows] == pytest.approx([0, exact.gap], abs=1e-6)


def test_a_learner_meets_training_instances_alone():
    met = set()

    class Watched(Stall):
        def decide(self, period, state, action):
            met.update(zip(*(np.ravel(c).tolist() for c in state[1:]), strict=True))
            return super().decide(period, state, action)

    problem = Watched()
    sdpgym_agents.DQN(problem).learn(steps=300)
    assert len(met) > 30
    assert {*map(problem.split_of, met)} == {"training"}


def test_dp_solves_other_instances_on_demand_also_after_loading(tmp_path):
    problem = sdpgym.problem("RandomLotSizing", periods=5, test_instances=2)
    planner = DP(problem).learn()
    planner.save(tmp_path / "dp.zip")
    loaded = sdpgym_agents.load(tmp_path / "dp.zip")
    assert (loaded.result.value, loaded.result.note) == (planner.result.value, planner.result.note)
    first, _ = sdpgym.make(problem).reset(seed=0)
    twin = DP(lot_sizing_from(shown(problem, first))).learn()
    assert loaded.predict(first)[0] == twin.action(0)
    assert loaded.value(first[1:]) == pytest.approx(twin.result.value)
    assert loaded.action_values(first[1:]) == pytest.approx(twin.action_values(0))
    assert loaded.policy(0) == {
        (0, *row): loaded.action((0, *row)) for row in map(tuple, problem.instances().tolist())
    }


def test_a_stopped_solve_claims_nothing_and_goes_on(tmp_path):
    problem = Stall()
    planner = DP(problem).learn(seconds=1e-9)
    assert (planner.result.value, planner.result.stopped_by) == (None, "seconds")
    assert "0 of the 4" in planner.result.note
    assert sdpgym.evaluate(problem, planner, 50).parts["purchases"] == 0
    with refused("stopped"):
        planner.value((0, 5, 1))
    planner.save(tmp_path / "dp.zip")
    resumed = sdpgym_agents.load(tmp_path / "dp.zip", problem).learn()
    assert resumed.result.value == DP(problem).learn().result.value


def test_faults_in_a_distribution_are_named():
    def changed(**attributes):
        return type("Stall", (Stall,), attributes)()

    for attributes, message in [
        ({"test_instances": 50}, "Lower test_instances"),
        ({"initial_state": (0, 3, 0)}, "a value for each variable: stock"),
        ({"variables": Stall.variables[::-1]}, "then instance_variables"),
        ({"draw": lambda self, noise: [noise[0]]}, "1 columns for 2"),
        ({"draw": lambda self, noise: (3 + noise[0], 0)}, "price cannot be 3."),
        ({"decide": lambda self, t, s, a: ((s[0], 3, s[2], a[0]), {})}, "changes price"),
    ]:
        with refused(message):
            DP(changed(**attributes)).learn()
    with refused("takes the number of its outcomes"):
        Conditional([0, 2], np.ones)
    with refused("has 2 parameters, not 1"):
        Stall().instance([3])
    with refused("split cannot be 'training'"):
        Stall().instances("training")
    with refused("least value, and then the greatest"):
        sdpgym.problem("RandomLotSizing", holding=(3, 1))
