import itertools
import math

import numpy as np
import pytest
from scipy import sparse, stats

import sdpgym
from sdpgym import Graph, PolicyGraph
from sdpgym.lp.terms import Terms
from sdpgym.model.graph.expressions import Expression
from sdpgym_agents import HDDP, SDDP, Extensive, PolicyGraphSDDP
from support import refused

RNG = np.random.default_rng(0)
VALUES, RANDOMS, MATRIX = RNG.normal(size=(3, 4)), RNG.normal(size=4), RNG.normal(size=(4, 2))


def added_in_place(x, w):
    total = np.ones(4)
    total += x[0]
    total *= w
    total -= np.arange(4)
    return total


LINEAR = [
    lambda x, w: np.add(MATRIX[:, 0], x) - np.subtract(1, w),
    lambda x, w: np.divide(np.multiply([1, 2, 3, 4], np.negative(x)), 8) ** 1,
    lambda x, w: np.matmul(MATRIX.T, x.T) + np.dot(2, +x[0, 0]),
    lambda x, w: np.dot(x, w) + x.dot(MATRIX)[:, 0] + np.vecdot(x, MATRIX[:, 1]),
    lambda x, w: x.reshape(3, 2, 2) @ MATRIX[:2] + MATRIX[2:] @ x.reshape((3, 2, 2)),
    lambda x, w: np.sum(x, axis=(0, 1), keepdims=True) + x.mean(axis=0) + np.mean(w),
    lambda x, w: np.cumsum(x, axis=0) + np.add.accumulate(w) + x.cumsum()[-1],
    lambda x, w: np.diff(x, axis=0, prepend=0) + np.add.reduce(x),
    lambda x, w: np.concatenate([x[0], [1, 2], w, [x[1, 1]]]),
    lambda x, w: np.stack([x[0], w], axis=1) + np.column_stack((w, np.ones(4))),
    lambda x, w: np.vstack([x, w]) + np.hstack([0, x[:, 0]]),
    lambda x, w: np.where(VALUES > 0, x, 3 * w),
    lambda x, w: np.roll(np.flip(x, 0), 1, axis=1) + np.tile(w[:2], 2) + np.repeat(w[:2], 2),
    lambda x, w: np.outer(x[0], w) + np.diag(w) + np.multiply.outer(MATRIX[:, 0], x[1]),
    lambda x, w: np.trace(x) + np.average(x[0], weights=[1, 2, 3, 4]) + np.inner(x[1], w),
    lambda x, w: np.einsum("ij,jk->ik", x, MATRIX) + np.tensordot(x, MATRIX, 1),
    lambda x, w: np.append(np.convolve(x[0], [1, -2]), np.insert(w, 1, 7)),
    lambda x, w: np.split(x, 2, axis=1)[1].flatten() * np.size(x) * np.ndim(w),
    lambda x, w: np.array([x[0, 0], 2 * x[1, 1]]) + x[2, :2],
    lambda x, w: x @ sparse.csr_array(MATRIX),
    added_in_place,
]


@pytest.mark.parametrize("formula", LINEAR)
def test_linear_functions_give_what_numpy_gives_for_numbers(formula):
    x = Expression(Terms.diagonal(np.arange(12)), (3, 4))
    w = Expression(Terms.diagonal(parameters=np.arange(4)), (4,))
    built, expected = formula(x, w), formula(VALUES, RANDOMS)
    assert built.shape == np.shape(expected)
    np.testing.assert_allclose(built.terms.at(RANDOMS, columns=VALUES.ravel()), np.ravel(expected))


def test_an_array_on_the_left_makes_the_constraint_that_its_list_makes():
    def problem(limits):
        def build(stage, node):
            x, y, z = (stage.variable(name, shape=2, high=9) for name in "xyz")
            stage.require(limits <= x, limits >= y, limits == z)
            stage.cost(x - 2 * y + 4 * z)

        return PolicyGraph(build, Graph.linear(1))

    assert problem(np.array([1, 2])).fingerprint == problem([1, 2]).fingerprint
    assert Extensive(problem(np.array([1, 2]))).learn().result.value == pytest.approx(3 * 3)


def backlog(x, w):
    """The total of a queue's lengths, each of which holds the one before."""
    length, total = 0, 0
    for arrivals, served in zip(w, x, strict=True):
        length = np.maximum(length + arrivals - served, 0)
        total = total + length
    return total


CONVEX = [
    lambda x, w: abs(x - w).sum() - np.minimum(x, [1, np.inf, 0]).sum(),
    lambda x, w: np.maximum(2 * x, w - x) @ [1, 0, 3] + np.abs(x[0] - x[1]),
    lambda x, w: np.max(x + w) - x.min() + np.maximum.reduce(w * x),
    lambda x, w: np.max([[1], [-1]] * x, axis=1, keepdims=True)[1, 0] - np.amin(x[None], 0)[2],
    lambda x, w: np.linalg.norm(x - 1, 1) + np.linalg.norm(x + w, np.inf),
    lambda x, w: np.clip(x, 1, None).sum() - x.clip(max=0.5).sum() + np.clip(w, 1, np.inf).sum(),
    lambda x, w: (w[0] + 1) * abs(x[0]) + np.maximum(x, [-np.inf, 0, 1]).sum(),
    lambda x, w: np.maximum(abs(x[0]), 1 - np.minimum(x[1], x[2])),
    backlog,
]
OUTCOMES = np.array([[-1, 2, 0], [2, 0, 1]])


@pytest.mark.parametrize("function", CONVEX)
def test_a_convex_cost_is_minimised_exactly_and_charged_truly(function):
    sense = ("min", "max")[CONVEX.index(function) % 2]

    def build(stage, node):
        x = stage.variable("x", low=-2, high=2, shape=3, integer=True)
        stage.profit(-function(x, stage.random("w", OUTCOMES)), "bent")
        stage.cost([0.5, -1.25, 0.25] * x, "straight")
        stage.action(x)

    problem = PolicyGraph(build, Graph.linear(1), sense=sense)
    grid = np.array([*itertools.product(range(-2, 3), repeat=3)], float)
    least = [min(function(x, w) + x @ [0.5, -1.25, 0.25] for x in grid) for w in OUTCOMES]
    assert problem.sign * Extensive(problem).learn().result.value == pytest.approx(np.mean(least))
    env = sdpgym.make(problem)
    for seed, x in enumerate(grid[::31]):
        w = env.reset(seed=seed)[0][1:]
        info = env.step(problem.encode_action(x))[4]
        assert info["costs"]["bent"] == pytest.approx(function(x, w), abs=1e-6)
        assert not info["repaired"]


def inventory():
    """Three periods with backorders, and orders that may change by 2 at most."""

    def build(stage, node):
        stock = stage.state("stock", initial=0, low=-20, high=20)
        order = stage.state("order", initial=1, high=6)
        demand = stage.random("demand", [1, 4])
        stage.require(stock.outgoing == stock.incoming + order.incoming - demand)
        stage.require(abs(order.outgoing - order.incoming) <= 2, name="ramp")
        stage.cost(np.maximum(stock.outgoing, -3 * stock.outgoing))
        stage.action(order)

    return PolicyGraph(build, Graph.linear(3))


def inventory_optimum(periods=3, stock=0, order=1):
    def after(left):
        orders = range(max(order - 2, 0), min(order + 2, 6) + 1)
        return max(left, -3 * left) + min(inventory_optimum(periods - 1, left, o) for o in orders)

    return np.mean([after(stock + order - demand) for demand in (1, 4)]) if periods else 0


def test_planners_the_env_and_model_files_agree_on_a_model_with_kinks(tmp_path):
    problem, optimum = inventory(), inventory_optimum()
    sdpgym.write_model(problem, tmp_path / "kinks.sof.json")
    agent = SDDP(problem).learn(iterations=20)
    assert agent.result.value == pytest.approx(optimum)
    for form in problem, sdpgym.problem(tmp_path / "kinks.sof.json"):
        assert Extensive(form).learn().result.value == pytest.approx(optimum)
    env = sdpgym.make(problem)
    env.reset(seed=0)
    seen, reward, _, _, info = env.step(problem.encode_action(6))
    assert (seen[2], info["repaired"]) == (3, True)
    assert -reward == pytest.approx(max(seen[1], -3 * seen[1]))


def test_an_option_may_switch_a_kink_on():
    def build(stage, node):
        x = stage.variable("x", low=2, high=5)
        metered, flat = stage.option("metered", {}), stage.option("flat", {})
        stage.cost(metered * abs(x - 7) + (1 - metered) * abs(x) + flat)

    result = PolicyGraphSDDP(PolicyGraph(build, Graph.linear(1))).learn(iterations=1).result
    assert result.value == pytest.approx(min(7 - 5, 2 + 1))


def test_a_kink_in_a_scenario_of_the_recourse_belongs_to_that_scenario():
    def build(stage, node):
        x, made = stage.state("x", initial=0, high=1), stage.variable("made", shape=2)
        stage.cost(abs(x.outgoing - 1) + np.maximum(abs(made[1] - 3), x.outgoing))
        stage.recourse(made)

    problem = PolicyGraph(build, Graph.cyclic(1, 0.5))
    names = np.array(problem.nodes[0].wording.columns)[problem.templates[0].recourse]
    assert [set(row) for row in names] == [
        {"made[0]"},
        {"made[1]", "abs(made[1] - 3)", "maximum(abs(made[1] - 3), x.outgoing)"},
    ]
    assert HDDP.objection(problem) is None


def test_a_long_chain_of_maxima_takes_a_column_for_each():
    def build(stage, node):
        stage.cost(backlog([stage.variable("x", high=1)] * 60, [2] * 60))

    assert PolicyGraph(build, Graph.linear(1)).templates[0].program.columns == 1 + 60


def stored_in_an_array(s, x, v):
    np.zeros(2)[0] = x[0]


def changed_in_place(s, x, v):
    x[0] = 1


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda s, x, v: s.profit(abs(x)), "abs makes the stage nonconvex"),
        (lambda s, x, v: s.cost([1, -1] * np.maximum(x, 1)), "maximum makes the stage nonconvex"),
        (lambda s, x, v: s.cost(np.minimum(x, 1)), "minimum makes the stage nonconvex"),
        (lambda s, x, v: s.require(abs(x) >= 1), "abs makes the stage nonconvex"),
        (lambda s, x, v: s.require(x >= np.minimum(v.incoming, 1)), "nonconvex.*integer"),
        (lambda s, x, v: s.cost(abs(np.maximum(x, 1) - 2)), "maximum makes the stage nonconvex"),
        (lambda s, x, v: s.cost(np.clip(x, 1, 2)), "nonconvex"),
        (lambda s, x, v: s.avoid(-abs(x)), "nonconvex"),
        (lambda s, x, v: s.cost(s.random("p", [3, -1]) * abs(x)), "nonconvex"),
        (lambda s, x, v: s.cost((1 - 2 * s.option("go", {})) * abs(x)), "nonconvex"),
        (lambda s, x, v: s.cost(s.random("p", stats.norm(9)) * abs(x)), "sign is not known"),
        (lambda s, x, v: s.require(v.outgoing == np.maximum(x, 0)), "an equality.*>= it"),
        (lambda s, x, v: s.convex_cost(abs(x), np.exp, np.exp, [0, 1]), "in convex_cost"),
        (lambda s, x, v: s.variable("y", high=abs(s.random("w", [1]))), "holds abs.*require"),
        (lambda s, x, v: s.cost(abs(s.random("w", [1])) * x), "transform their outcomes"),
        (lambda s, x, v: s.cost(np.maximum(x, np.inf)), "maximum is infinite"),
        (lambda s, x, v: s.cost(np.maximum(x, [1, 2, 3])), "do not match"),
        (lambda s, x, v: s.cost(np.concatenate([x, [[1]]])), "np.concatenate cannot.*shapes"),
        (lambda s, x, v: s.cost(np.maximum(v, 0)), "v.incoming or v.outgoing"),
        (lambda s, x, v: s.cost(np.sum(v)), "v.incoming or v.outgoing"),
        (lambda s, x, v: s.cost(np.sqrt(x)), "np.sqrt of an expression is not linear.*convex_cost"),
        (lambda s, x, v: s.cost(np.exp(s.random("w", [1]))), "transform their outcomes"),
        (lambda s, x, v: s.cost(np.sqrt([x[0], x[1]])), "not linear"),
        (lambda s, x, v: s.cost(np.prod(x)), "not convex"),
        (lambda s, x, v: s.cost(np.std(x)), "np.std"),
        (lambda s, x, v: s.cost(np.sort(x)), "np.sort of an expression is not linear"),
        (lambda s, x, v: s.cost(np.linalg.norm(x)), "1-norm"),
        (lambda s, x, v: s.cost(np.interp(x, [0, 1], [0, 1])), "np.interp"),
        (lambda s, x, v: s.cost(x**1.5), "power.*convex_cost"),
        (lambda s, x, v: s.cost(2**x), "power"),
        (lambda s, x, v: s.cost(x // 2), "not linear"),
        (lambda s, x, v: s.cost(round(x[0])), "not linear"),
        (lambda s, x, v: s.cost([3, 4][x[0]]), "no value yet"),
        (lambda s, x, v: s.cost(math.log(x[0])), "math module"),
        (lambda s, x, v: s.cost(min(x[0], x[1])), "use np.minimum"),
        (lambda s, x, v: s.cost(np.max([x[0], x[1]])), "np.maximum"),
        (lambda s, x, v: s.cost(np.where(x >= 1, x, 0)), "not true or false"),
        (lambda s, x, v: s.cost(np.where(x, 1, 0)), "no value yet"),
        (lambda s, x, v: s.cost(5 * (x >= 1)), "not true or false"),
        (lambda s, x, v: s.require(x != 1), "no value yet"),
        (lambda s, x, v: np.add(x, 1, out=np.zeros(2)), "written into an array"),
        (lambda s, x, v: np.add(x, 1, where=[True, False]), "np.add with where"),
        (lambda s, x, v: np.put(x, 0, 1), "changed in place"),
        (lambda s, x, v: s.cost(x[x >= 1]), "not true or false"),
        (lambda s, x, v: s.cost(x.std()), "has no std"),
        (lambda s, x, v: s.cost(sparse.csr_array(np.eye(2)) @ x), "toarray"),
        (stored_in_an_array, "Keep expressions in lists"),
        (changed_in_place, "changed in place"),
    ],
)
def test_all_else_is_refused_with_the_reason(write, cause):
    def build(stage, node):
        write(stage, stage.variable("x", shape=2), stage.state("v", initial=0))

    with refused(f"^At node 0: .*{cause}") as caught:
        PolicyGraph(build, Graph.linear(1))
    assert "\n" not in str(caught.value)


def test_an_error_that_is_not_about_expressions_stays_as_it_is():
    with pytest.raises(TypeError, match="NoneType"):
        PolicyGraph(lambda stage, node: None + 1, Graph.linear(1))
