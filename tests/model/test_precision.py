"""Models whose scale or thresholds could make the env pay other than the planner plans."""

import pytest

import sdpgym
from sdpgym import Graph, PolicyGraph
from sdpgym_agents import Extensive, PolicyGraphSDDP


def price_by_node(stage, node):
    stock, sold = stage.state("stock", initial=200, high=200), stage.variable("sold")
    stage.require(stock.outgoing == stock.incoming - sold)
    stage.profit(stage.random("price", [[0], [100], [200]][node]) * sold)


def cost_that_collapses(stage, node):
    stage.state("nothing", initial=0, high=1)
    stage.cost(
        stage.random("price", [[1e9], [1], [1]][node]) * stage.variable("x", low=[0, 7, 0][node])
    )


def threshold(stage, node):
    stock = stage.state("stock", initial=0, high=1000)
    opened = stage.variable("opened", high=node == 1, integer=True)
    stage.require(stock.outgoing <= 100 * (node == 0), stock.incoming >= 100 * opened)
    stage.cost(stock.outgoing - 2000 * opened)


def tenths(stage, node):
    units = stage.variable("units", integer=True)
    stage.require(0.1 * units >= stage.random("demand", [[0.3], [1.1], [100.3]][node]))
    stage.cost(units)
    stage.action(units)


def reservoir(high=200, deficit_cost=1000, integer=False):
    def build(stage, node):
        volume = stage.state("volume", initial=200, high=high, integer=integer)
        hydro, thermal, deficit = map(stage.variable, ["hydro", "thermal", "deficit"])
        stage.require(volume.outgoing == volume.incoming + stage.random("inflow", [50]) - hydro)
        stage.require(hydro + thermal + deficit == 150)
        stage.cost(50 * (1 + node) * thermal + deficit_cost * deficit)

    return build


def late_demand(stage, node):
    stock, bought = stage.state("stock", initial=0), stage.variable("bought")
    stage.require(
        stock.outgoing == stock.incoming + bought - stage.random("demand", [1e7 * (node == 2)])
    )
    stage.cost(stage.random("price", [1 + 2 * node]) * bought)


@pytest.mark.parametrize(
    ("build", "optimum"),
    [
        (price_by_node, -40_000),
        (cost_that_collapses, 7),
        (threshold, -1900),
        (tenths, 3 + 11 + 1003),
        (reservoir(deficit_cost=1e12), 5000),
        (reservoir(high=1e9), 5000),
        (reservoir(high=1e30), 5000),
        (reservoir(high=1e9, integer=True), 5000),
        (late_demand, 1e7),
    ],
)
def test_planners_and_the_env_agree_with_the_value_on_paper(build, optimum):
    problem = PolicyGraph(build, Graph.linear(3))
    for agent in (
        PolicyGraphSDDP(problem, integer_cuts="benders", stall=3, episodes=2),
        Extensive(problem),
    ):
        assert agent.learn().result.value == pytest.approx(optimum)
        assert sdpgym.evaluate(problem, agent, 2).mean == pytest.approx(optimum, rel=1e-4)
