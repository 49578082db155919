"""A simulation's prices, costs, length, table and plot."""

import copy

import numpy as np
import pytest
from scipy.optimize import linprog

from sdpgym import Graph, PolicyGraph
from sdpgym_agents import SDDP, PolicyGraphSDDP
from support import refused


def simulated(build, graph=None, agent=SDDP, sense="min", episodes=1, **options):
    problem = PolicyGraph(build, graph or Graph.linear(1), sense=sense)
    return agent(problem, **options).learn(iterations=8).simulate(episodes)


@pytest.mark.parametrize("backend", ["kernel", "highs"])
@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_price_is_that_of_the_right_hand_side_as_written(sense, backend):
    def build(stage, node):
        stock, need = stage.state("stock", initial=2, high=2), stage.random("need", [5])
        x = stage.variable("x", shape=12, high=100)
        rows = {
            "at least": (x[0] >= 5, 3),
            "equal": (x[1] == need, 3),
            "sides swapped": (need == x[2], -3),
            "larger side last": (need <= x[3], -3),
            "number first": (5 <= x[4], 3),  # noqa: SIM300  # Python hands it over as x >= 5
            "negated": (-x[5] <= -5, -3),
            "scaled": (1e4 * x[6] >= 5e4, 3e-4),
            "state on the left": (x[7] + stock.incoming >= need, 3),
            "state on the right": (x[8] >= need - stock.incoming, 3),
            "slack": (x[9] <= 50, 0),
            "convex": (abs(x[10] - 9) <= 1, -3),
            "random coefficient": (need * x[11] >= 10, 0.6),
        }
        for name, (row, price) in rows.items():
            stage.require(row, name=name)
            expected[name] = price if sense == "min" else -price
        stage.cost(3 * x)

    expected = {}
    duals = simulated(build, sense=sense, backend=backend).duals
    assert {name: price.item() for name, price in duals.items()} == pytest.approx(expected)


@pytest.mark.parametrize("backend", ["kernel", "highs"])
def test_at_a_kink_the_price_is_that_of_more_or_else_of_the_last_unit(backend):
    def build(stage, node):
        made = stage.variable("made", high=[10, 10])  # which differ only in cost
        fixed = stage.variable("fixed", low=1, high=1)
        stage.require(made.sum() == [0, 5, 10, 20][node], name="demand")
        stage.require(fixed == 1, name="rigid")
        stage.cost(made @ [1, 4])

    duals = simulated(build, Graph.linear(4), backend=backend).duals
    assert duals["demand"][0] == pytest.approx([1, 1, 4, 4])
    assert np.isnan(duals["rigid"]).all()


@pytest.mark.parametrize("backend", ["kernel", "highs"])
def test_a_kink_close_by_in_a_large_row_changes_no_price(backend):
    def build(stage, node):
        made = stage.variable("made", high=[1e6, 1, 1, 1e7])
        stage.require(made.sum() == 1e6 + [0.99, 1, 1.99, 2][node], name="demand")
        stage.cost(made @ [0, 1, 4, 9000])

    duals = simulated(build, Graph.linear(4), backend=backend).duals
    assert duals["demand"][0] == pytest.approx([1, 4, 4, 9000])


def test_prices_under_squares_and_risk_have_their_closed_form():
    def build(stage, node):
        stock, made = stage.state("stock", initial=0, high=50), stage.variable("made")
        need = stage.random("need", [[2], [6, 10]][node])
        stage.require(stock.incoming + made - stock.outgoing == need, name="demand")
        stage.cost(made**2)

    # Each step makes half of the need of both, which counts as 8 on average and 10 at worst.
    for risk, price in [("mean", 10), ("worst-case", 12)]:
        agent = SDDP(PolicyGraph(build, Graph.linear(2)), risk=risk).learn(iterations=12)
        paths = agent.simulate(scenarios=[2, 7.5])
        assert paths.duals["demand"] == pytest.approx(2 * paths["made"], rel=1e-4)
        assert paths.duals["demand"][0, 0] == pytest.approx(price, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_prices_are_finite_differences_of_the_extensive_form(seed):
    rng = np.random.default_rng(seed)
    inflows, fuel, demand = rng.uniform(0, 60, (3, 2)), rng.uniform(1, 9, 3), rng.uniform(50, 90, 3)

    def build(stage, t):
        volume = stage.state("volume", initial=60, high=100)
        hydro, thermal = stage.variable("hydro"), stage.variable("thermal", high=[30, 200])
        inflow = stage.random("inflow", inflows[t])
        stage.require(volume.outgoing + hydro <= volume.incoming + inflow, name="water")
        stage.require(hydro + thermal.sum() == demand[t], name="demand")
        stage.cost(fuel[t] * thermal @ [1, 3])

    def tree(t, volume, inflow, more):
        """The cost from step t on, in its money. Each branch has a volume, hydro and two plants."""
        branches = [(t, None, inflow, 1.0)]
        for k, (step, _, _, weight) in enumerate(branches):
            branches += [(step + 1, k, w, 0.45 * weight) for w in inflows[step + 1 :][:1].ravel()]
        eye = np.eye(len(branches))
        water, load = np.kron(eye, [1, 1, 0, 0]), np.kron(eye, [0, 1, 1, 1])
        for k, (_, parent, _, _) in enumerate(branches[1:], 1):
            water[k, 4 * parent] = -1
        steps, _, flows, weights = map(np.array, zip(*branches, strict=True))
        sides = flows + eye[0] * (volume + more[0]), demand[steps] + eye[0] * more[1]
        bounds = [(0, 100), (0, None), (0, 30), (0, 200)] * len(eye)
        costs = np.kron(weights * fuel[steps], [0, 0, 1, 3])
        return linprog(costs, water, sides[0], load, sides[1], bounds).fun

    options = {"cuts": ["single", "multiple"][seed % 2], "backend": ["auto", "highs"][seed // 2]}
    paths = simulated(build, Graph.linear(3, 0.9), episodes=3, **options)
    for episode, t in np.ndindex(3, 3):
        at = t, paths["volume"][episode, t - 1] if t else 60, paths["inflow"][episode, t]
        for name, more in zip(["water", "demand"], 1e-3 * np.eye(2), strict=True):
            middle = tree(*at, [0, 0])
            less, rise = (middle - tree(*at, -more)) / 1e-3, (tree(*at, more) - middle) / 1e-3
            assert less - 1e-5 <= paths.duals[name][episode, t] <= rise + 1e-5
    discounted = paths.costs["cost"] @ 0.9 ** np.arange(3)
    assert discounted == pytest.approx(paths.scores)


def test_arrays_lists_and_repeated_names_keep_their_shapes():
    def build(stage, node):
        x = stage.variable("x", shape=(4, 2, 3))
        stage.require(x[0] >= 1, name="array")
        stage.require((row >= 1 for row in x[1]), name="list")
        for row in x[2, : 1 + node]:
            stage.require(row[0] >= 1, name="repeated")
        if node:
            stage.require(x[3, 0] >= 1, x[3, 1, 0] >= 1, name="mixed")
        stage.cost(prices * x)

    prices = np.arange(1.0, 25).reshape(4, 2, 3)
    duals = simulated(build, Graph.linear(2)).duals
    assert duals["array"][0, 0] == pytest.approx(prices[0])
    assert duals["list"][0, 1] == pytest.approx(prices[1])
    np.testing.assert_allclose(duals["repeated"][0], [[13, np.nan], [13, 16]])
    np.testing.assert_allclose(duals["mixed"][0], [[np.nan] * 4, [19, 20, 21, 22]])
    assert duals.get("other") is None
    with refused("Unknown constraint 'arrays'. Did you mean 'array'"):
        duals["arrays"]


def test_integers_and_options_are_held_at_their_choices():
    def build(stage, node):
        if node == "end":
            return
        on, made = stage.variable("on", high=1, integer=True), stage.variable("made")
        bought, demand = stage.variable("bought"), stage.random("demand", [1, 6, 20])
        contract, _ = stage.option("contract", {"end": 1}), stage.option("spot", {"end": 1})
        stage.require(made <= 8 * on, name="capacity")
        stage.require(made + bought == demand, name="demand")
        stage.cost(15 * on + 2 * made + (10 - 3 * contract) * bought + 20 * contract)

    graph = Graph({"plant": 1}, {"plant": {}, "end": {}})
    agent = PolicyGraphSDDP(PolicyGraph(build, graph)).learn(iterations=1)
    duals = agent.simulate(scenarios={"demand": [[1, 0], [6, 0], [20, 0]]}).duals
    assert duals["demand"][:, 0] == pytest.approx([10, 2, 7])
    assert duals["capacity"][:, 0] == pytest.approx([-8, 0, -5])


def ring(stage, node):
    stock = stage.state("stock", initial=0, high=[4, 4])
    bought = stage.variable("step", shape=2)
    stage.require(stock.incoming + bought - stock.outgoing == [2, 3], name="demand")
    stage.cost([1, 5][node] * bought, "buying")
    stage.profit(7, "fee")


def test_later_training_changes_no_price():
    agent = SDDP(PolicyGraph(ring, Graph.linear(2))).learn(iterations=3)
    paths = agent.simulate(1)
    agent._model.policy.pools[0][0].cuts().planes[:] = 0
    assert copy.deepcopy(paths).duals["demand"][0, 0] == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("graph", "weights"),
    [
        (Graph.cyclic(2, 0.5), 0.5 ** np.arange(30)),
        (Graph({0: 1}, {0: {1: 1}, 1: {0: 0.5}}), 0.5 ** (np.arange(30) // 2)),
    ],
)
def test_a_cyclic_graph_plays_the_length_that_is_asked_for(graph, weights):
    agent = SDDP(PolicyGraph(ring, graph, sense="max")).learn(iterations=20)
    paths = agent.simulate(2, steps=30)
    assert paths.nodes.tolist() == [[0, 1] * 15] * 2
    assert (paths.costs["fee"] == -7).all()
    assert paths.scores == pytest.approx([weights @ np.tile([7 - 10, 7], 15)] * 2)
    with refused("steps"):
        agent.simulate(steps=0)


def test_the_table_and_the_plot_hold_the_paths():
    paths = simulated(ring, Graph({0: 1}, {0: {1: 0.9}, 1: {0: 0.5}}), episodes=6)
    table, played = paths.table(), paths.nodes >= 0
    assert not played.all()
    assert list(table)[:5] == ["episode", "step", "node", "stock[0]", "stock[1]"]
    assert {len(column) for column in table.values()} == {played.sum()}
    assert table["node"].tolist() == (table["step"] % 2).tolist()
    assert table["variable:step[1]"].tolist() == paths["step"][played, 1].tolist()
    assert table["dual:demand[0]"].tolist() == paths.duals["demand"][played, 0].tolist()
    assert np.bincount(table["episode"], table["cost:buying"] - 7) == pytest.approx(paths.scores)
    assert list(paths.table("demand[1]", "fee"))[3:] == ["dual:demand[1]", "cost:fee"]

    panels = paths.plot("stock", "dual:demand[1]").axes
    assert [axes.get_title() for axes in panels] == ["stock[0]", "stock[1]", "dual:demand[1]"]
    assert panels[1].lines[0].get_ydata()[::2] == pytest.approx(
        np.nanmedian(paths["stock"][..., 1], axis=0)
    )
    for names, pattern in [
        ((), "plot needs"),
        (["stock[2]"], r"stock\[0\] to stock\[1\]"),
        (["stok"], "Did you mean 'stock'"),
    ]:
        with refused(pattern):
            paths.plot(*names)
