import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import SyncVectorEnv

import sdpgym
from graph_support import RandomGraph, reservoir
from sdpgym import Graph, PolicyGraph
from sdpgym.lp.terms import Terms
from sdpgym.model.graph.expressions import Expression
from support import refused


def test_the_algebra_follows_numpy():
    rng = np.random.default_rng(0)
    values, randoms, matrix = rng.normal(size=(3, 4)), rng.normal(size=4), rng.normal(size=(4, 2))
    x = Expression(Terms.diagonal(np.arange(12)), (3, 4))
    w = Expression(Terms.diagonal(parameters=np.arange(4)), (4,))
    for formula in [
        lambda x, w: 2 - x / 4 + w,
        lambda x, w: (1 + w) * (x - 3),
        lambda x, w: x @ matrix,
        lambda x, w: matrix.T @ x[1],
        lambda x, w: matrix[:3].T @ x,
        lambda x, w: x @ w,
        lambda x, w: np.sum(x, axis=0) * matrix[:, 0],
        lambda x, w: sum(x[::-1, [0, 0, 2]]) - x[..., None].sum(1)[:, 0],
        lambda x, w: np.float64(3) * x[0, 1] + x.sum(),
    ]:
        built, expected = formula(x, w), formula(values, randoms)
        assert built.shape == np.shape(expected)
        found = built.terms.simplified().at(randoms, columns=values.ravel())
        np.testing.assert_allclose(found, np.ravel(expected))


def test_nodes_with_the_same_program_share_it():
    assert len(sdpgym.problem("Hydrothermal", stages=30).templates) == 12


@pytest.mark.parametrize(
    "problem",
    [
        RandomGraph(0).problem(),
        reservoir(Graph.cyclic(2, 0.5)),
        reservoir(Graph({0: 1}, {0: {1: 0.7, 2: 0.2}, 1: {2: 0.5}, 2: {}})),
    ],
)
def test_any_graph_is_an_env_and_a_vector_env(problem):
    check_env(sdpgym.make(problem).unwrapped, skip_render_check=True)
    native, singles = sdpgym.make_vec(problem, 5), SyncVectorEnv([lambda: sdpgym.make(problem)] * 5)
    native.action_space.seed(0)
    native.reset(seed=0), singles.reset(seed=0)
    for _ in range(25):
        actions = native.action_space.sample()
        ours = native.step(actions)
        assert ours[0] in native.observation_space
        for a, b in zip(ours[:4], singles.step(actions)[:4], strict=True):
            np.testing.assert_array_equal(a, b)


def test_an_action_moves_to_the_nearest_feasible_point_whatever_it_costs():
    def build(stage, node):
        a, b = stage.variable("a", high=10), stage.variable("b", high=1000)
        stage.require(10 * a + b <= 60)
        stage.cost(1e6 * a, "a")
        stage.cost(b, "b")
        stage.action(a, b)

    env = sdpgym.make(problem := PolicyGraph(build, Graph.linear(2)))
    env.reset(seed=0)
    infos = [env.step(problem.encode_action(asked))[4] for asked in ([2, 40], [5, 500])]
    assert [info["repaired"] for info in infos] == [False, True]
    assert infos[0]["costs"] == pytest.approx({"a": 2e6, "b": 40}, rel=1e-5)
    assert infos[1]["costs"] == pytest.approx({"a": 5e6, "b": 10}, rel=1e-5)


def test_by_default_the_action_is_the_outgoing_state_at_every_node():
    env = sdpgym.make(problem := reservoir())
    env.reset(seed=0)
    volumes = [env.step(problem.encode_action(volume))[0][1] for volume in (190, 120, 30)]
    assert volumes == pytest.approx([190, 120, 30], abs=1e-4)


def test_open_ranges_can_be_asked_for():
    def build(stage, node):
        x = stage.variable("x", low=[5, -np.inf, -np.inf], high=[np.inf, 7, np.inf])
        stage.require(x.sum() <= 100)
        stage.action(x)

    problem = PolicyGraph(build, Graph.linear(1))
    for amounts in [5, 7, 0], [900, -40, -3], [6, 0, 250]:
        action = problem.encode_action(amounts)
        assert action in sdpgym.make(problem).action_space
        assert problem.decode_action(action) == pytest.approx(amounts, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda s, x, v, n: s.require(x * x <= 1), "At node 0: A square or a product"),
        (lambda s, x, v, n: s.cost(v.incoming * x), "product of two variables"),
        (lambda s, x, v, n: s.cost(s.random("a", [1]) * s.random("b", [2])), "two random values"),
        (lambda s, x, v, n: n and s.state("late", initial=0), "'late' is missing from node 0"),
        (lambda s, x, v, n: s.state("y", initial=n), "another initial value"),
        (lambda s, x, v, n: s.state("y", initial=0, shape=n + 1), "shape"),
        (lambda s, x, v, n: s.require(0 <= x <= 1), "two constraints"),
        (lambda s, x, v, n: s.require(x < 1), "<=, >= and =="),
        (lambda s, x, v, n: s.require(v == 1), r"\.incoming or \.outgoing"),
        (lambda s, x, v, n: s.cost(2 * v), "v.incoming or v.outgoing"),
        (lambda s, x, v, n: s.cost(max(x, 0)), "no value yet"),
        (lambda s, x, v, n: s.cost(1 / x), "not linear"),
        (lambda s, x, v, n: s.cost(np.inf * x), "NaN or infinity"),
        (lambda s, x, v, n: s.cost([1, 2] * x + [1, 2, 3]), "do not match"),
        (lambda s, x, v, n: s.variable("x"), "used twice"),
        (lambda s, x, v, n: s.variable("y", low=2, high=1), "low is above high"),
        (lambda s, x, v, n: s.variable("y", high=x), "holds a variable"),
        (lambda s, x, v, n: s.random("w", [1, 2], [0.5, 0.6]), "of w sum to 1.1"),
        (lambda s, x, v, n: s.random("w", [1, np.nan]), "finite numbers"),
        (lambda s, x, v, n: s.random("w", 3), "list of outcomes"),
        (lambda s, x, v, n: s.action(2 * x), "whole variables"),
    ],
)
def test_faults_in_a_stage_are_refused_when_it_is_built(write, cause):
    def build(stage, node):
        write(stage, stage.variable("x"), stage.state("v", initial=0), node)

    with refused(cause):
        PolicyGraph(build, Graph.linear(2))


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (lambda: Graph.cyclic(2, 1), "cycle through node 1 never stops"),
        (lambda: Graph({0: 1}, {0: {0: 0.2, 1: 0.5}, 1: {1: 1}}), "node 1 never stops"),
        (lambda: Graph({0: 1}, {0: {1: 1}}), "Unknown node 1"),
        (lambda: Graph({0: 1}, {0: {0: 0.6, 1: 0.6}, 1: {}}), "node 0 sum to 1.2"),
        (lambda: Graph({0: 1}, {0: {0: -0.5}}), "negative"),
        (lambda: Graph({0: 0.5}, {0: {}}), "root must sum to 1"),
        (lambda: Graph.markovian([[0.5, 0.5], [[1]]]), "Matrix 1 needs 2 rows"),
        (lambda: Graph.markovian([[0.5, 0.4]]), "row 0 of matrix 0 sum to 0.9"),
        (lambda: 3, "sdpgym.Graph"),
    ],
)
def test_faults_in_a_graph_are_refused_when_it_is_built(graph, cause):
    with refused(cause):
        reservoir(graph())


def test_a_state_beyond_its_bounds_is_read_as_seen_unless_that_is_rounding():
    seen = np.array([[0, volume, 50] for volume in (-1e-7, 200.00002, 260, -3)], np.float32)
    assert reservoir().read(seen).states.ravel().tolist() == [0, 200, 260, -3]
