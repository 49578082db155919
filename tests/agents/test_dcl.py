import itertools

import numpy as np
import pytest

import sdpgym
from dp_support import Workshop
from sdpgym.envs.streams import episode_seeds
from sdpgym.model import Variable, where
from sdpgym.model.columns import select, spread
from sdpgym_agents import DCL, DP
from sdpgym_agents.dcl import policy as policy_module
from sdpgym_agents.dcl.candidates import candidate_actions
from sdpgym_agents.dcl.labelling import Effort, label
from sdpgym_agents.dcl.policy import CachedPolicy, PolicyLayout
from sdpgym_agents.dcl.rollouts import extra_costs
from sdpgym_agents.neural.network import ReluNetwork
from sdpgym_agents.neural.simulation import CountingSimulator
from support import RandomModel, refused

QUICK = {"states": 200, "rollouts": 60, "net_arch": [32]}


def random_policy(problem, seed):
    """The policy of a network with random weights."""
    simulator, rng = CountingSimulator(problem), np.random.default_rng(seed)
    layout = PolicyLayout(simulator)
    shapes = [(layout.code.size, 8), (8, layout.size)]
    weights = tuple(rng.normal(size=shape).astype(np.float32) for shape in shapes)
    biases = tuple(rng.normal(size=width).astype(np.float32) for _, width in shapes)
    return CachedPolicy(ReluNetwork(weights, biases), layout, simulator)


def visited(policy, count, periods, rng):
    """The period and the states that a policy reaches, without those whose episodes have ended."""
    simulator, period = policy.simulator, 0
    state = simulator.start(episode_seeds("training", 0, count))
    for _ in range(periods):
        noise = rng.random((simulator.problem.draws, len(state[0])))
        state, _, ended = simulator.step(period, state, policy(period, state), noise)
        state = select(state, np.flatnonzero(~spread(ended, len(state[0])).astype(bool)))
        period = simulator.next_period(period)
    return period, state


def exact_action_value(model, policy, period, state, action, periods, discount):
    """The cost of an action and then the policy, summed over a `RandomModel`'s every outcome."""
    problem, total = policy.simulator.problem, 0.0
    for to, odds in enumerate(model.odds[state, action]):
        cost = model.payoffs[state, action, to] * (1 + period)
        if to < model.size and period + 1 < periods:
            (then,) = policy(period + 1, [np.array(problem.encode_state(to))])
            later = exact_action_value(model, policy, period + 1, to, then[0], periods, discount)
            cost += discount * later
        total += odds * cost
    return total


@pytest.mark.parametrize("seed", range(4))
def test_rollouts_estimate_the_exact_advantages_also_where_episodes_end_early(seed):
    model, rng = RandomModel(seed, states=4, ending=seed % 2), np.random.default_rng(seed)
    model.offered[0] = [0, 1, 3]
    problem = model.build(sdpgym.Finite(5, 0.9))
    policy = random_policy(problem, seed)
    state = [np.unique(visited(policy, 50, 1, rng)[1][0])]
    actions, tried = candidate_actions(policy, 1, state, 4, rng)
    assert tried[:, 1:].any()
    extra = extra_costs(policy, 1, state, actions, tried, 8000, 10, rng)
    for row, place in zip(*np.nonzero(tried), strict=True):
        where_ = problem.decode_state([state[0][row]])
        own, other = (
            exact_action_value(model, policy, 1, where_, actions[row, k, 0], 5, 0.9)
            for k in (0, place)
        )
        samples = extra[row, :, place]
        assert abs(samples.mean() - (other - own)) <= 4 * samples.std() / 8000**0.5 + 1e-9


@pytest.mark.parametrize("seed", [0, 3, 5], ids=["endless", "ending", "ending too"])
def test_dropping_rollouts_that_have_met_changes_no_cost(seed, monkeypatch):
    policy = random_policy(Workshop(seed, sdpgym.Discounted(0.9)), seed)
    period, state = visited(policy, 40, 0, np.random.default_rng(seed))
    actions, tried = candidate_actions(policy, period, state, 6, np.random.default_rng(seed))

    def costs():
        before, rng = policy.simulator.run.steps, np.random.default_rng(seed)
        extra = extra_costs(policy, period, state, actions, tried, 10, 30, rng)
        return extra, policy.simulator.run.steps - before

    quick, few = costs()
    keys = policy_module.row_keys
    monkeypatch.setattr(  # no two rows are equal
        "sdpgym_agents.dcl.rollouts.row_keys",
        lambda t, rows: keys(t, [*rows, np.arange(len(rows[0]))]),
    )
    whole, many = costs()
    np.testing.assert_allclose(quick, whole, atol=1e-9)
    assert few < many


@pytest.mark.parametrize("count", [3, 9])
def test_candidates_are_feasible_and_distinct_and_all_if_they_are_few(count):
    problem, rng = Workshop(0, sdpgym.Finite(6)), np.random.default_rng(0)
    policy = random_policy(problem, 0)
    period, state = visited(policy, 30, 3, rng)
    actions, tried = candidate_actions(policy, period, state, count, rng)
    assert (actions[:, 0] == np.column_stack(policy(period, state))).all()
    for row, one in enumerate(np.column_stack(state).tolist()):
        asked = itertools.product(range(3), repeat=2)
        feasible = {tuple(problem.repair(period, one, action)) for action in asked}
        found = [*map(tuple, actions[row, tried[row]].tolist())]
        assert len(found) == len(set(found))
        assert set(found) == feasible if count == 9 else set(found) <= feasible


def test_sequential_halving_finds_the_newsvendors_order():
    problem = sdpgym.problem("LotSizing", means=[4], fixed_cost=0, capacity=11)
    best, stocks = DP(problem).learn(), np.arange(-3, 9)
    effort, rng = Effort(actions=12, rollouts=3000, depth=1), np.random.default_rng(0)
    labels = label(random_policy(problem, 0), 0, [stocks], effort, rng)
    chosen = labels.actions[np.arange(len(stocks)), labels.advantages.argmin(axis=1), 0]
    assert chosen.tolist() == [best.action(stock) for stock in stocks]


def test_the_cache_gives_the_networks_actions_when_states_share_slots(monkeypatch):
    monkeypatch.setattr(policy_module, "_SLOT_BITS", 3)
    policy, rng = random_policy(sdpgym.problem("LostSales"), 3), np.random.default_rng(0)
    for _ in range(5):
        state = [*rng.integers(7, size=(2, 40))]
        (direct,) = policy.layout.choose(policy.outputs(0, state), 0, state)
        assert len(set(direct)) > 1
        assert (policy(0, state)[0] == direct).all()


@pytest.mark.parametrize(
    "problem",
    [
        RandomModel(0, states=8).build(sdpgym.Average(100, 20)),
        RandomModel(1, states=8).build(sdpgym.Discounted(0.8), "max"),
        RandomModel(2, ending=True).build(sdpgym.Finite(6), "max"),
    ],
    ids=["average", "discounted profit", "finite"],
)
def test_it_removes_most_of_the_regret_of_the_best_constant_action(problem):
    best, agent = DP(problem).learn(), DCL(problem, **QUICK).learn(iterations=3)
    trained = sdpgym.regret(agent, best)
    assert sdpgym.evaluate(problem, agent, 20).repairs == 0
    agent._best = agent._constant(agent._first_action)
    assert trained.exact
    assert trained.mean < sdpgym.regret(agent, best).mean / 10


def test_it_beats_the_best_base_stock_on_lost_sales():
    """Zipkin (2008) gives 4.40 for the optimum and 4.64 for base stock, a gap of 5.5%."""
    problem = sdpgym.problem("LostSales")
    agent = DCL(problem, states=600).learn(iterations=2)
    assert sdpgym.regret(agent, DP(problem).learn()).gap < 0.01


def test_its_row_says_that_it_had_a_simulator():
    problem = sdpgym.problem("SmallInventory")
    agent = DCL(problem, states=10).learn(iterations=1)
    table = str(sdpgym.compare(problem, {"dcl": agent}, episodes=5))
    assert any("dcl" in line and "simulator" in line for line in table.splitlines())


def test_it_listens_to_the_tiger_from_raw_sounds():
    problem = sdpgym.problem("Tiger", observation="raw")
    agent = DCL(problem, states=800, rollouts=60, depth=20).learn(iterations=3)
    assert sdpgym.regret(agent, DP(problem).learn(), 300).gap < 0.05


def test_it_trains_on_training_instances_alone(monkeypatch):
    problem, met = sdpgym.problem("RandomLotSizing", periods=3), set()

    def spy(policy, period, state, effort, rng):
        met.update(map(tuple, np.transpose(state[-len(problem.instance_variables) :]).tolist()))
        return label(policy, period, state, effort, rng)

    monkeypatch.setattr("sdpgym_agents.dcl.labelling.label", spy)
    DCL(problem, **QUICK).learn(iterations=1)
    assert len(met) > 30
    assert {problem.split_of(parameters) for parameters in met} == {"training"}


class Secretary(sdpgym.Problem):
    """Take one of three uniform offers. Its state is real, and it lists no probabilities."""

    criterion, sense, draws = sdpgym.Finite(3), "max", 1
    actions = (Variable("take", 0, 1),)
    features = (Variable("period", 0, 3, categorical=True), Variable("offer", 0, 1))

    def start(self, noise):
        return (noise[0],)

    def observe(self, period, state):
        return np.stack([period + 0 * state[0], state[0]], -1).astype(np.float32)

    def step(self, period, state, action, noise, options=()):
        return (noise[0],), {"cost": state[0] * action[0]}, False, action[0] == 1


def test_it_needs_no_more_than_a_step():
    """The optimum is v(3), where v(1) = 1/2 and v(n + 1) = (1 + v(n)^2) / 2."""
    agent = DCL(Secretary(), **QUICK | {"states": 600}).learn(iterations=3)
    assert sdpgym.evaluate(Secretary(), agent, 20_000).mean == pytest.approx(89 / 128, abs=0.01)


def test_a_cost_that_is_not_finite_is_named():
    class Ruinous(Secretary):
        def step(self, period, state, action, noise, options=()):
            return (noise[0],), {"cost": where(action[0] == 1, -np.inf, 0.0)}, False, False

    with refused("Ruinous has a cost that is not finite"):
        DCL(Ruinous(), **QUICK).learn(iterations=1)


def test_continuous_actions_are_refused():
    with refused("dcl does not apply to Production: it needs actions that are whole numbers"):
        DCL(sdpgym.problem("Production"))
