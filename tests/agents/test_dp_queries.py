"""V*, Q* and the optimal actions for batches, and the export of transition arrays."""

import numpy as np
import pytest
from quantecon.markov import DiscreteDP, backward_induction

import sdpgym
from dp_support import Workshop, streamed
from sdpgym_agents import DP, load, mdp_arrays
from support import RandomModel, refused

CRITERIA = [sdpgym.Finite(4, 0.9), sdpgym.Discounted(0.8), sdpgym.Average()]


def solved_elsewhere(problem):
    """The arrays, QuantEcon's values and Q values in rewards, and its value of the whole."""
    arrays = mdp_arrays(problem)
    arguments = [*vars(arrays).values()][:5]
    if arrays.discount == 1:
        with pytest.warns(UserWarning, match="beta=1"):
            model = DiscreteDP(*arguments)
    else:
        model = DiscreteDP(*arguments)
    gain = 0
    if problem.horizon:
        values = backward_induction(model, problem.horizon)[0][0]
    elif arrays.discount < 1:
        values = model.solve("policy_iteration").v
    else:
        values = np.zeros(model.num_states)
        for _ in range(600):
            values = (values + model.bellman_operator(values)) / 2
        gain = (model.bellman_operator(values) - values)[0]
    q = arrays.rewards - gain + arrays.discount * arrays.transitions @ values
    return arrays, values, q, gain or arrays.start @ values


def agree(problem, agents):
    arrays, values, q, total = solved_elsewhere(problem)
    np.testing.assert_allclose(arrays.transitions.sum(axis=1), 1)
    states = ~np.isnan(arrays.observations[:, 0])
    pairs, seen = states[arrays.state_indices], arrays.observations[states]
    places = arrays.state_indices[pairs], arrays.action_indices[pairs]
    for agent in agents:
        assert -problem.sign * agent.learn().result.value == pytest.approx(total, rel=1e-7)
        ours = -problem.sign * agent.values(seen)
        shift = ours[0] - values[0] if isinstance(problem.criterion, sdpgym.Average) else 0
        np.testing.assert_allclose(ours - shift, values[states], rtol=1e-6, atol=1e-6)
        table = -problem.sign * agent.q_values(seen).reshape(len(seen), -1) - shift
        expected = np.full(table.shape, -np.inf)
        expected[places] = q[pairs]
        np.testing.assert_allclose(table, expected, rtol=1e-6, atol=1e-6)
        marks = agent.optimal_actions(seen).reshape(table.shape)
        losses = values[states, None] - expected
        assert marks[losses < 1e-12].all()
        assert marks.any(axis=1).all()
        assert (losses[marks] < 1e-5).all()


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
@pytest.mark.parametrize("seed", [0, 1])
def test_both_methods_agree_with_quantecon(seed, criterion):
    problem = Workshop(seed, criterion)
    agree(problem, [DP(problem), streamed(problem, threads=1)])


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("SmallInventory", {}),
        ("LostSales", {"lead_time": 1}),
        ("BowserLocation", {"instance": "tiny"}),
        ("Cheese", {"capacity": 20}),
        ("Tiger", {}),
        ("RandomLotSizing", {"periods": 2, "max_stock": 20, "test_instances": 2}),
    ],
)
def test_catalogue_problems_agree_with_quantecon(name, parameters):
    problem = sdpgym.problem(name, **parameters)
    agree(problem, [DP(problem)])


def test_the_arrays_and_values_are_those_of_the_model_as_written():
    model = RandomModel(3, ending=True)
    problem, value = model.build(sdpgym.Finite(3), "max"), model.brute_force(3, 1, max)
    arrays, agent = mdp_arrays(problem), DP(problem).learn()
    seen = arrays.observations[:-1].astype(int)
    assert agent.values(seen) == pytest.approx([value(t, s) for t, s, _ in seen.tolist()])
    first = arrays.action_indices[0]
    assert arrays.rewards[0] == pytest.approx(model.odds[0, first] @ model.payoffs[0, first])
    row = arrays.transitions[[0]]
    assert row.data == pytest.approx(model.odds[0, first][[*seen[row.indices[:-1], 1], -1]])


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
def test_a_loaded_solution_answers_for_a_state_that_the_start_cannot_reach(criterion, tmp_path):
    problem, moved = Workshop(0, criterion), Workshop(0, criterion)
    moved.initial_state = problem.unreachable
    streamed(problem, threads=1).learn().save(tmp_path / "dp.zip")
    agent = load(tmp_path / "dp.zip", problem)
    assert problem.unreachable not in agent.policy()
    arrays, values, q, _ = solved_elsewhere(moved)
    states = np.flatnonzero(arrays.start)
    pairs = np.flatnonzero(np.isin(arrays.state_indices, states))
    seen = arrays.observations[arrays.state_indices[pairs]]
    actions = np.transpose(np.unravel_index(arrays.action_indices[pairs], (3, 3)))
    last = np.flatnonzero(~np.isnan(arrays.observations[:, 0]))[-1]
    # Relative values are settled only up to a constant.
    shift = (agent.values(arrays.observations[last]) + values[last]) * (criterion is CRITERIA[2])
    assert agent.q_values(seen, actions) - shift == pytest.approx(-q[pairs], abs=1e-6)


def test_given_actions_are_valued_as_the_env_plays_them():
    agent = DP(sdpgym.problem("SmallInventory")).learn()
    seen = [[0, 0], [2, 3], [3, 1]]  # too little is ordered, too much, and after the end
    table = agent.q_values(seen)
    assert np.isinf(table).tolist() == [[1, 1, 0, 0, 0], [0, 0, 1, 1, 1], [0] * 5]
    assert agent.q_values(seen, [0, 4, 2]) == pytest.approx([table[0, 2], table[1, 1], 0])
    assert agent.q_values(seen[0], 3) == pytest.approx(table[0, 3])
    assert agent.q_values(seen[0]).tolist() == table[0].tolist()
    assert (agent.values(seen[2]), agent.optimal_actions(seen[2]).all()) == (0, True)


def test_raw_sounds_are_valued_by_what_predict_remembers():
    raw, belief = (DP(sdpgym.problem("Tiger", observation=o)).learn() for o in ("raw", "belief"))
    _, memory = raw.predict([[1]], raw.predict([[1]])[1])
    assert raw.q_values(memory) == pytest.approx(belief.q_values([[0.85**2 / 0.745]]))


def test_what_cannot_be_answered_is_refused():
    with refused("nearest state has 0.85"):
        DP(sdpgym.problem("Tiger")).learn().values([0.8])
    with refused(r"\(15, 15\) is not a state: .* stock and orders are at most"):
        DP(sdpgym.problem("LostSales")).learn().q_values([[0, 0], [15, 15]])
    with refused("before it had the optimum"):
        DP(sdpgym.problem("LostSales")).learn(iterations=1).values([0, 0])
    agent = DP(sdpgym.problem("SmallInventory"), memory_limit=0.02).learn()
    with refused("fewer observations at a time"):
        agent.q_values(np.zeros((300_000, 2)))
    with refused("must have shape"):
        agent.q_values([[0, 0]], [1, 2])
    with refused("does not apply to Newsvendor"):
        mdp_arrays(sdpgym.problem("Newsvendor"))
    with refused("takes a problem, not 'Cheese'"):
        mdp_arrays("Cheese")
    for name in "Serial", "RandomLotSizing":
        with pytest.raises(sdpgym.TooLargeError, match="too large to export"):
            mdp_arrays(sdpgym.problem(name), memory_limit=0.1)
