import numpy as np
import pytest

import sdpgym
from sdpgym.envs.streams import episode_seeds
from sdpgym.problems.hydrothermal.folder import read_system
from sdpgym.problems.hydrothermal.system import (
    brazil,
    brazil_yearly_fit,
    fit_lognormal,
    merge_fleet,
)
from sdpgym_agents import SDDP, Extensive, Myopic
from support import refused, rollout

MONTHS = "JAN,FEB,MAR,APR,MAY,JUN,JUL,AUG,SEP,OCT,NOV,DEC"
ONE_REGION = {
    "demand": ",0\n" + "".join(f"{month},100.5\n" for month in range(12)),
    "hydro": ",UB,INITIAL\nStoredEnergy_0,80,70\ninflow_0,0,50\nhydro_0,90,0\n",
    "deficit": ",OBJ,DEPTH\n0,1000,1\n",
    "thermal_0": "0,LB,UB,OBJ\n0,20,30,2.5\n1,0,40,10\n",
    "exchange": ",0\n0,0\n",
    "exchange_cost": ",0\n0,0\n",
    "hist_0": f"YEAR,{MONTHS}\n2001{',10' * 12}\n2002{',10' * 11},NA\n",
}


def folder(path, save=str.encode, **changes):
    for name, text in (ONE_REGION | changes).items():
        if text is not None:
            (path / f"{name}.csv").write_bytes(save(text))
    return path


@pytest.fixture
def msppy(reference_data):
    data = reference_data / "hydrothermal"
    return lambda stages: sdpgym.problem("Hydrothermal", data=data, preset="msppy", stages=stages)


@pytest.mark.parametrize(
    ("stages", "optimum", "digits"), [(2, 493_080.99, 5e-3), (3, 793_072.008, 5e-4)]
)
def test_the_bound_rises_to_the_extensive_forms_value(msppy, stages, optimum, digits):
    bounds = [entry.value for entry in SDDP(msppy(stages)).learn().result.history]
    assert bounds[0] < bounds[-1] == pytest.approx(optimum, abs=digits)
    assert max(bounds) <= optimum + digits


def test_the_extensive_form(msppy):
    assert Extensive(msppy(2)).learn().result.value == pytest.approx(493_080.99, abs=5e-3)


def test_the_built_in_system_is_the_fit_of_the_record(reference_data, caplog):
    recorded, built_in = read_system(reference_data / "hydrothermal"), brazil(20_000, 0)
    assert "leaving out 1983 for gaps; 82 years remain" in caplog.text
    for ours, theirs in zip(
        fit_lognormal(built_in.inflows), fit_lognormal(recorded.inflows), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=0.025)
    np.testing.assert_array_equal(built_in.demand, recorded.demand)
    for blocks, fleet in zip(built_in.thermal, recorded.thermal, strict=True):
        np.testing.assert_allclose(blocks, merge_fleet(fleet, 10), atol=0.006)
        assert len(blocks) <= 10
        assert blocks[:, 1] @ blocks[:, 2] == pytest.approx(fleet[:, 1] @ fleet[:, 2], rel=1e-4)


@pytest.mark.parametrize("preset", [None, "msppy"])
def test_the_env_pays_what_sddp_simulates(preset):
    problem = sdpgym.problem("Hydrothermal", stages=12, outcomes=20, preset=preset)
    agent, env = SDDP(problem).learn(iterations=15), sdpgym.make(problem)
    seeds = episode_seeds("test", 0, 30).tolist()
    paid = [rollout(env, lambda seen: agent.predict(seen)[0], seed) for seed in seeds]
    assert paid == pytest.approx(agent.simulate(30).scores, rel=1e-4)
    table = sdpgym.compare(problem, {"sddp": agent, "myopic": Myopic(problem)}, 300)
    assert [(row.agent, row.repaired) for row in table.rows] == [("sddp", 0), ("myopic", 0)]
    assert table.rows[1].behind > table.rows[1].behind_ci


def test_water_is_conserved_and_spills_only_when_full():
    problem = sdpgym.problem("Hydrothermal", preset="msppy")
    envs = sdpgym.make_vec(problem, 50)
    envs.action_space.seed(0)
    seen, _ = envs.reset(seed=0)
    checked = 0
    for _ in range(40):
        actions = envs.action_space.sample() * 0.4 - 0.6
        expected = seen[:, 1:5] + seen[:, 5:] - problem.decode_action(actions)
        seen, _, _, _, info = envs.step(actions)
        kept = ~info["repaired"]
        np.testing.assert_allclose(
            seen[kept, 1:5], np.minimum(expected, problem.system.storage)[kept], atol=0.1
        )
        checked += kept.sum()
    assert checked > 1000


def test_two_months_on_paper(tmp_path):
    problem = sdpgym.problem("Hydrothermal", data=folder(tmp_path), stages=3, spill_cost=0.5)
    env = sdpgym.make(problem)
    assert env.reset(seed=0)[0].tolist() == [0, 70, 50]
    seen, _, _, _, info = env.step(problem.encode_action(22.5))
    assert seen.tolist() == [1, 80, 10]
    assert info["costs"] == pytest.approx(
        {"thermal": 475, "deficit": 8000, "exchange": 0, "spill": 8.75}
    )
    seen, reward, _, _, info = env.step(problem.encode_action(90))  # the plant must run at 20
    assert (seen.tolist(), reward, info["repaired"]) == ([2, 9.5, 10], pytest.approx(-50), True)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode(),
        lambda text: ("Região sul\n\n" + text.lower().replace(",", " , ") + ",,\n").encode(
            "cp1252"
        ),
    ],
)
def test_tables_as_people_save_them(tmp_path, save):
    clean = sdpgym.problem("Hydrothermal", data=folder(tmp_path), stages=3).fingerprint
    assert (
        sdpgym.problem("Hydrothermal", data=folder(tmp_path, save), stages=3).fingerprint == clean
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"deficit": None}, "Cannot read .*deficit.csv"),
        ({"deficit": ""}, "no header row"),
        ({"deficit": ",OBJ\n0,1\n"}, "needs one column DEPTH"),
        ({"deficit": ",OBJ,DEPTH\n0,ten,1\n"}, "row 2, column 'obj': 'ten' is not a plain number"),
        ({"deficit": ",OBJ,DEPTH\n0,,1\n"}, "row 2, column 'obj': the value is missing"),
        ({"deficit": ",OBJ,DEPTH\n0,-1,1\n"}, "negative"),
        ({"deficit": ',OBJ,DEPTH\n0,"1,000",1\n'}, "decimal mark or a thousands"),
        ({"deficit": ";OBJ;DEPTH\n0;1.000;0,5\n"}, "decimal mark or a thousands"),
        ({"deficit": ",OBJ,DEPTH\n0,1,000,1\n"}, "4 cells under 3 headings"),
        ({"thermal_0": "0,LB,UB,OBJ\n0,5,3,1\n"}, "row 2, column 'lb': LB is above UB"),
        ({"deficit": ";OBJ;DEPTH\n0;1.000;1\n"}, "decimal mark or a thousands"),
        ({"thermal_0": "0,LB,UB,OBJ\n0,1,3,1\nTotal,1,3,1\n"}, "row 3: a row of totals"),
        ({"demand": ",0\n0,1\n"}, "needs 12 and 1"),
        ({"hydro": ",UB,INITIAL\nStoredEnergy_0,1,1\n"}, "needs one row inflow_0"),
        ({"hist_0": f"YEAR,{MONTHS}\n2001,1\n"}, "no year has inflows"),
        ({"hist_0": f"2000{',50' * 12}\n2001{',10' * 12}\n"}, "needs a header row"),
    ],
)
def test_faults_in_a_folder_are_named(tmp_path, changes, cause):
    with refused(cause):
        sdpgym.problem("Hydrothermal", data=folder(tmp_path, **changes))


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"data": "nowhere"}, "not a folder"),
        ({"preset": "msppy", "discount": 0.9}, "no discount"),
        ({"stages": 0}, "stages"),
    ],
)
def test_bad_parameters(parameters, cause):
    with refused(cause):
        sdpgym.problem("Hydrothermal", **parameters)


def test_the_stationary_system_fits_the_yearly_means(reference_data):
    folder = reference_data / "hydrothermal"
    logs = np.log(read_system(folder).inflows.mean(axis=0))
    means, covariances = brazil_yearly_fit()
    np.testing.assert_allclose(means[0], logs.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(covariances[0], np.cov(logs.T), atol=1e-6)
    built_in, read = (sdpgym.problem("HydrothermalStationary", data=d) for d in (None, folder))
    np.testing.assert_allclose(built_in.nodes[1].outcomes, read.nodes[1].outcomes, rtol=1e-4)


def test_the_periodic_system_meets_the_months_in_order():
    ring, line = sdpgym.problem("HydrothermalStationary", periodic=True), brazil(50, 0)
    node = ring.nodes[0]
    for period in range(1, 26):
        node = ring.nodes[node.transitions.only]
        np.testing.assert_array_equal(node.outcomes, line.inflows[period % 12])
