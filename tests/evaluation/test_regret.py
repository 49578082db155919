import itertools

import numpy as np
import pytest

import sdpgym
from graph_support import reservoir
from sdpgym_agents import DP, SDDP, BaseStock, Myopic, Random
from support import RandomModel, refused, within_error


def dearest(model, problem):
    """The policy that does worst in each period, and its value from the model's own tables."""
    costs = problem.sign * (model.odds * model.payoffs).sum(axis=2)
    chosen = [max(own, key=costs[state].__getitem__) for state, own in enumerate(model.offered)]
    odds, payoffs = (table[range(model.size), chosen] for table in (model.odds, model.payoffs))
    moves, means, criterion = odds[:, : model.size], (odds * payoffs).sum(axis=1), problem.criterion
    reach, value = np.eye(model.size)[0], 0
    for period in range(criterion.length):
        value += criterion.weight(period) * reach @ means * (1 + period * bool(problem.horizon))
        reach = reach @ moves
    codes = {problem.decode_action([code]): code for code in range(problem.actions[0].size)}
    return lambda seen: codes[chosen[int(seen[1 if problem.horizon else 0])]], value


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize(
    "criterion", [sdpgym.Finite(5, 0.9), sdpgym.Discounted(0.7), sdpgym.Average(60, 40)]
)
def test_the_exact_regret_is_the_policys_value_less_the_optimum(criterion, sense):
    model = RandomModel(3, ending=not isinstance(criterion, sdpgym.Average))
    problem = model.build(criterion, sense)
    (policy, value), planner = dearest(model, problem), DP(problem).learn()
    found = sdpgym.regret(policy, planner)
    assert (found.exact, found.ci) == (True, 0)
    assert found.mean == pytest.approx(problem.sign * (value - planner.result.value), abs=1e-5)
    assert found.mean > 0.01
    assert sum(found.by_period) == pytest.approx(found.mean)
    assert sdpgym.regret(planner, planner).mean == 0


def test_the_estimate_is_unbiased_and_its_intervals_cover():
    problem = sdpgym.problem("LotSizing", means=[3, 6, 4], fixed_cost=20)
    planner, policy = DP(problem).learn(), Myopic(problem)
    truth = sdpgym.regret(policy, planner).mean
    runs = [sdpgym.regret(policy, planner, 100, seed, exact=False) for seed in range(300)]
    assert within_error([run.mean for run in runs], truth, errors=3)
    assert 0.915 <= np.mean([abs(run.mean - truth) <= run.ci for run in runs]) <= 0.985
    assert runs[0].ci < sdpgym.evaluate(problem, policy, 100).ci


def test_the_costliest_decision_stands_beside_the_optimal_one():
    planner = DP(sdpgym.problem("SmallInventory")).learn()
    found = sdpgym.regret(lambda seen: 1 if seen[0] == 0 else planner.predict(seen)[0], planner)
    (decision,) = found.costliest
    loss = planner.action_values(1)[1] - 16.25
    assert (decision.observation, decision.action, decision.best) == (
        {"period": 0, "stock": 1},
        [1],
        [3],
    )
    assert found.by_period.tolist() == pytest.approx([loss, 0, 0])
    own, optimal = (axes.collections[0].get_offsets()[0] for axes in found.plot().axes[:2])
    assert (own.tolist(), optimal.tolist()) == ([1, 1], [1, 3])


def test_a_policy_that_randomises_or_remembers_is_sampled():
    problem = sdpgym.problem("SmallInventory")
    planner, turns = DP(problem).learn(), itertools.count()
    assert not sdpgym.regret(lambda seen: next(turns) % 5, planner, 5).exact
    found, score = (
        sdpgym.regret(Random(problem), planner),
        sdpgym.evaluate(problem, Random(problem), 8000),
    )
    assert not found.exact
    assert abs(found.mean - (score.mean - 16.25)) < 2 * np.hypot(found.ci, score.ci)
    raw = DP(sdpgym.problem("Tiger", observation="raw")).learn()
    hasty = sdpgym.regret(lambda seen: 1, raw, 50)
    assert (hasty.exact, hasty.mean) == (False, pytest.approx(45 + 3.7701893))


@pytest.mark.parametrize("iterations", [1, 20])
def test_cuts_judge_without_bias_however_poor(iterations):
    problem = reservoir(sdpgym.Graph.linear(3, 0.9))
    planner = SDDP(problem, paths=1).learn(iterations=iterations)
    found = sdpgym.regret(lambda seen: np.array([-1.0]), planner, 3000)
    # Asked to keep nothing, it spills the rest, and then has only the inflow: 100 short on average.
    cost = 0.9 * 100 * 100 + 0.81 * 150 * 100
    assert (found.exact, found.reference_kind) == (False, "bound")
    assert abs(found.mean - (cost - planner.result.value)) <= 2 * found.ci + 1e-6


def test_what_cannot_judge_is_refused():
    problem = sdpgym.problem("LostSales")
    with refused("trained dp or sddp"):
        sdpgym.regret(Myopic(problem), BaseStock(problem))
    with refused("dp run to its optimum"):
        sdpgym.regret(Myopic(problem), DP(problem).learn(iterations=1))


@pytest.mark.parametrize("name", ["Tiger", "reservoir"])
def test_a_dataset_replays_in_its_env(name, tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    problem = sdpgym.problem("Tiger", error=0.2) if name == "Tiger" else reservoir()
    agent = (DP if name == "Tiger" else SDDP)(problem).learn()
    sdpgym.write_dataset(problem, agent, "test/planner-v0", episodes=4)
    dataset = minari.load_dataset("test/planner-v0")
    env = dataset.recover_environment() if name == "Tiger" else sdpgym.make(problem)
    for episode, about in zip(dataset, dataset.storage.get_episode_metadata(range(4)), strict=True):
        assert env.reset(seed=int(about["seed"]))[0].tolist() == episode.observations[0].tolist()
        steps = [env.step(action) for action in episode.actions]
        assert [step[1] for step in steps] == pytest.approx(episode.rewards)
        assert [step[2] for step in steps] == episode.terminations.tolist()
        assert steps[-1][2]
    with refused("already exists"):
        sdpgym.write_dataset(problem, agent, "test/planner-v0", episodes=1)
