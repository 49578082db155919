import json

import pytest

from file_support import saved
from graph_support import RandomGraph, reservoir
from sdpgym import Graph, PolicyGraph
from sdpgym_agents import SDDP, load
from support import refused


def vendor():
    """Buy at 1, then sell at 3 to a demand of 2 or 6."""

    def build(stage, node):
        stock = stage.state("stock", initial=0, high=10)
        if node == 1:
            stage.cost(stock.outgoing)
        else:
            sold = stage.variable("sold", high=stage.random("demand", [2, 6]))
            stage.require(sold <= stock.incoming)
            stage.profit(3 * sold)

    return PolicyGraph(build, Graph({1: 1}, {1: {2: 1}, 2: {}}), sense="max")


def cut(height, slope, state, **more):
    return {
        "intercept": height,
        "coefficients": {"stock": slope},
        "state": {"stock": state},
        **more,
    }


SINGLE = {"single_cuts": [cut(3, 3, 1), cut(9, 1.5, 4), cut(12, 0, 8)]}
MULTIPLE = {
    "multi_cuts": [
        *(cut(height, slope, x, realization=1) for height, slope, x in [(3, 3, 1), (6, 0, 4)]),
        *(cut(height, slope, x, realization=2) for height, slope, x in [(3, 3, 1), (18, 0, 8)]),
    ],
    "risk_set_cuts": [[0.5, 0.5]],
}


@pytest.mark.parametrize("cuts", [SINGLE, MULTIPLE])
def test_an_intercept_is_the_height_at_its_state(cuts, tmp_path):
    path = saved(tmp_path / "cuts.json", [{"node": "1", **cuts}, {"node": "2"}])
    agent = SDDP(vendor()).read_cuts(path)
    assert (agent.result.value, agent.result.kind) == (pytest.approx(6), "estimate")
    assert agent.water_values(1, [[1], [3], [7]]).ravel() == pytest.approx([3, 1.5, 0])


def test_written_cuts_touch_the_value_at_their_states(tmp_path):
    SDDP(vendor()).learn().write_cuts(tmp_path / "cuts.json")
    first, last = json.loads((tmp_path / "cuts.json").read_text())
    assert (first["node"], len(first["single_cuts"]) > 1, last["single_cuts"]) == ("1", True, [])
    for one in first["single_cuts"]:
        stock = one["state"]["stock"]
        assert one["intercept"] == pytest.approx(1.5 * (min(stock, 2) + min(stock, 6)))


@pytest.mark.parametrize(("seed", "cuts"), [(0, "single"), (1, "multiple")])
def test_cuts_survive_an_exchange_further_training_and_saving(seed, cuts, tmp_path):
    problem = RandomGraph(seed).problem()
    first = SDDP(problem, cuts=cuts).learn(iterations=30)
    first.write_cuts(tmp_path / "a.json")
    second = SDDP(problem).read_cuts(tmp_path / "a.json")
    assert second.result.value == pytest.approx(first.result.value)
    second.learn(iterations=1).save(tmp_path / "policy")
    load(tmp_path / "policy", problem).learn(iterations=1).write_cuts(tmp_path / "b.json")
    before, after = (json.loads((tmp_path / name).read_text()) for name in ("a.json", "b.json"))
    for old, new in zip(before, after, strict=True):
        slopes = [one["coefficients"] for one in new["single_cuts"]]
        assert all(one["coefficients"] in slopes for one in old["single_cuts"])


@pytest.mark.parametrize(
    ("nodes", "cause"),
    [
        ([{"node": "3"}], "Unknown node '3'"),
        ([{"node": "0", **SINGLE}], "differ in the state"),
        (
            [{"node": "2", "single_cuts": [{"intercept": 1, "coefficients": {"volume": 0}}]}],
            "nothing follows",
        ),
        ({"node": "0"}, "valid list"),
    ],
)
def test_cuts_of_another_model_are_refused(nodes, cause, tmp_path):
    with refused(cause):
        SDDP(reservoir()).read_cuts(saved(tmp_path / "cuts.json", nodes))
