import functools
import itertools
import json

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import sdpgym
from sdpgym_agents import DP, load
from support import refused

SITE = {
    "periods": 3,
    "nodes": 2,
    "bowser_capacity": 4,
    "refuel_step": 2,
    "tank_capacity": [4, 5],
    "tank_initial": [1, 0],
    "consumption_mean": [[2, 2, 2], [1, 3, 1]],
    "consumption_max": 3,
    "penalty": 10,
    "arcs": [[0, 0, 0], [0, 1, 3], [1, 0, 5]],
    "asset_nodes": [[0, 0], [1, 1], [0, 1]],
}


def optimum(name, instance):
    return DP(sdpgym.problem(name, instance=instance)).learn().result.value


@pytest.mark.parametrize(
    ("instance", "value"),
    [("tiny", 425.2649977), ("small", 1970.1999098), ("medium", 48.5081014), ("large", 653.677882)],
)
def test_named_instances(instance, value):
    assert optimum("BowserFuel", instance) == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize("kind", ["fuel", "location"])
def test_the_test_bed_against_a_separate_recursion(reference_data, kind):
    expected = json.loads((reference_data / "bowser_optima.json").read_text())[kind]
    found = [optimum(f"Bowser{kind.title()}", number) for number in range(54)]
    assert found == pytest.approx(expected, abs=1e-7)


def test_uncertain_first_positions_against_brute_force():
    pairs = [[[0, 1], [0, 1]], [[0, 1], [1, 1]], [[1, 0], [0, 1]]]

    @functools.cache
    def value(period, node, load, tanks):
        if period == 3:
            return 0
        options = itertools.product(*pairs[period])
        return np.mean([min(costs(period, node, load, tanks, places)) for places in options])

    def costs(period, node, load, tanks, places):
        load = 4 if node == 0 else load
        for fuel in itertools.product(*([0, 2, 4] if at == node else [0] for at in places)):
            full = np.add(tanks, fuel)
            if sum(fuel) <= load and (full <= SITE["tank_capacity"]).all():
                net = full - np.array(SITE["consumption_mean"])[:, period]
                for origin, to, length in SITE["arcs"]:
                    if origin == node:
                        later = value(period + 1, to, load - sum(fuel), tuple(net.clip(min=0)))
                        yield length * (period < 2) - 10 * net.clip(max=0).sum() + later

    found = optimum("BowserLocation", SITE | {"asset_node_pairs": pairs})
    assert found == pytest.approx(value(0, 0, 0, (1, 0)))


def test_an_episode_on_paper():
    env = sdpgym.make("BowserLocation", instance=SITE)
    _, info = env.reset(seed=0)
    assert [mask.tolist() for mask in info["action_mask"]] == [[1, 1], [1, 1, 0], [1, 1, 1]]
    seen, _, _, _, info = env.step([1, 1, 2])  # asks for 6 with a load of 4
    assert (seen[:5].tolist(), info["repaired"]) == ([1, 1, 0, 1, 1], True)
    assert info["costs"] == {"travel": 3, "shortage": 0}
    seen, _, _, _, info = env.step([1, 0, 0])  # no loop at node 1
    assert (seen[:5].tolist(), info["repaired"]) == ([2, 0, 4, 0, 0], True)
    assert info["costs"] == {"travel": 5, "shortage": 30}
    _, _, terminated, _, info = env.step([1, 1, 0])
    assert (terminated, info["repaired"]) == (True, False)
    assert info["costs"] == {"travel": 0, "shortage": 10}


def test_the_penalty_varies_fastest_in_the_test_bed():
    sites = [sdpgym.problem("BowserFuel", instance=n).site for n in (0, 1, 6, 107)]
    assert [site.penalty for site in sites] == [50, 100, 50, 100]
    assert [site.tank_initial for site in sites] == [[0, 0, 0], [0, 0, 0], [3, 0, 5], [5, 5, 5]]


@pytest.mark.parametrize("nodes", [1, 2, 30])
def test_generated_sites_are_seeded_and_connected(nodes):
    a, b, other = (
        sdpgym.problem("BowserFuel", instance="generated", nodes=nodes, instance_seed=seed)
        for seed in (1, 1, 2)
    )
    assert a.site == b.site != other.site
    assert connected_components(np.isfinite(a.lengths), connection="strong")[0] == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_serves_as_an_instance_and_is_not_needed_afterwards(tmp_path, encoding):
    path = tmp_path / "site.json"
    path.write_text(json.dumps(SITE), encoding=encoding)
    DP(sdpgym.problem("BowserFuel", instance=path)).learn().save(tmp_path / "policy")
    path.unlink()
    assert load(tmp_path / "policy").result.value == optimum("BowserFuel", SITE)


@pytest.mark.parametrize(
    ("instance", "cause"),
    [
        ("smal", "Did you mean 'small'"),
        (108, "0 to 107"),
        ("nowhere.json", "Cannot read nowhere.json"),
        (SITE | {"arcs": [[0, 1, 3]]}, "Node 1 is a dead end"),
        (SITE | {"arcs": [[0, 1, -3], [1, 0, 1]]}, r"arcs\[0\]\[2\] cannot be negative"),
        (SITE | {"arcs": [[0, 2, 3], [1, 0, 1]]}, "names node 2"),
        (SITE | {"arcs": [[0, 1, 3], [0, 1, 1]]}, "given twice"),
        (SITE | {"penalti": 3}, "Did you mean 'penalty'"),
        (SITE | {"tank_initial": [9, 0]}, "more than the tank"),
        (SITE | {"asset_nodes": [[0, 0]]}, "needs 3"),
        ({"periods": 1}, "lacks nodes"),
    ],
)
def test_bad_instances(instance, cause):
    with refused(cause):
        sdpgym.problem("BowserFuel", instance=instance)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("{", "line 1, column 2"), ("[]", "JSON object"), ('{"nodes": 1, "nodes": 2}', "twice")],
)
def test_bad_files(tmp_path, text, cause):
    (tmp_path / "site.json").write_text(text)
    with refused(f"site.json.*{cause}"):
        sdpgym.problem("BowserFuel", instance=tmp_path / "site.json")
