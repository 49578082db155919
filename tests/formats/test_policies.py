import io
import json
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from scipy import stats

import sdpgym
from sdpgym.agent.registry import agent_classes
from sdpgym.checking import defaults
from sdpgym.evaluation.comparison import Trial
from sdpgym.formats.files import replacing
from sdpgym_agents import DP, load
from support import refused

CASES = [
    ("LotSizing", {"demand": [stats.poisson(3), {1: 0.5, 4: 0.5}], "fixed_cost": 5}),
    ("LostSales", {"cutoff": 20, "warmup": 0}),
    ("BowserFuel", {"instance": "tiny"}),
    ("Hydrothermal", {"stages": 2, "outcomes": 3}),
    ("Production", {"stages": 2, "goods": 1}),
    ("Assembly", {"discount": 0.1, "products": 1, "parts": 1, "scenarios": 2}),
    ("Tiger", {"observation": "raw", "discount": 0.5}),
    ("Perishable", {"shelf_life": 2, "mean": 1, "cutoff": 20, "warmup": 0}),
    ("DualSourcing", {"cutoff": 20, "warmup": 0}),
    ("Substitution", {"shelf_life": 1, "max_orders": [3, 2], "cutoff": 20, "warmup": 0}),
    ("Serial", {"lead_times": [1], "holding": [1], "demand": [0, 2], "cutoff": 20, "warmup": 0}),
]


def small(kind):
    """Options that make an agent quick to train."""
    sizes = {"n_envs": 16 if kind.name.endswith("ppo") else 128, "sample_steps": 100}
    own = {"dcl": {"states": 8, "rollouts": 8, "depth": 4}, "hdpo": {"paths": 4, "periods": 4}}
    sizes |= own.get(kind.name, {})
    return {name: size for name, size in sizes.items() if name in defaults(kind)}


@pytest.mark.parametrize("kind", agent_classes(), ids=lambda kind: kind.name)
def test_every_agent_acts_the_same_after_saving_twice(kind, tmp_path):
    problems = [sdpgym.problem(name, **parameters) for name, parameters in CASES]
    suited = [problem for problem in problems if kind.objection(problem) is None]
    assert suited
    learner = kind.access == "samples" or kind.name in ("dcl", "hdpo")
    for problem in suited[:: 3 if learner else 1]:
        agent = kind(problem, seed=3, **small(kind)).learn(iterations=2)
        agent.save(tmp_path / "first")
        load(tmp_path / "first").save(tmp_path / "second")
        twin = load(tmp_path / "second")
        assert (type(twin), twin.result) == (kind, agent.result)
        scores = [Trial.of(problem, one, 20, 3).evaluation.scores for one in (agent, twin)]
        np.testing.assert_allclose(*scores, rtol=1e-7)
        assert twin.learn(iterations=1).result.iterations >= agent.result.iterations


@pytest.fixture
def stored(tmp_path):
    DP(sdpgym.problem("SmallInventory")).learn().save(tmp_path / "policy.zip")
    return tmp_path / "policy.zip"


def rewrite(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = json.dumps(
        json.loads(members["manifest.json"]) | changes.pop("head", {})
    )
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {f"{k}.npy": v for k, v in changes.items()}).items():
            if data is not None:
                archive.writestr(name, data)


def test_a_pickle_inside_is_never_run(stored, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    data = io.BytesIO()
    np.save(data, np.array([Trap()]), allow_pickle=True)
    rewrite(stored, values_0=data.getvalue())
    with refused("damaged"):
        load(stored)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"head": {"version": 99}}, "version 99.*Upgrade"),
        ({"head": {"agent": "os:system"}}, "Unknown agent"),
        ({"head": {"problem": "os:getcwd"}}, "Unknown problem"),
        ({"head": {"options": 3}}, "damaged"),
        ({"values_1": None}, "damaged"),
        ({"states_1": None}, "damaged"),
    ],
)
def test_an_altered_file_is_refused(stored, changes, cause):
    rewrite(stored, **changes)
    with refused(cause):
        load(stored)


def test_other_faults(stored):
    with refused("another problem"):
        load(stored, sdpgym.problem("SmallInventory", holding=2))
    assert load(stored, sdpgym.problem("SmallInventory", holding=1.0)).result.value == 16.25
    stored.write_bytes(stored.read_bytes()[:200])
    with refused("damaged"):
        load(stored)
    with refused("Cannot read"):
        load(stored.with_name("absent"))


def test_a_failed_write_leaves_the_old_file(stored):
    def interrupted():
        with replacing(stored) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert load(stored).result.value == 16.25
    assert [*stored.parent.iterdir()] == [stored]


@pytest.mark.parametrize("kind", agent_classes(), ids=lambda kind: kind.name)
def test_every_agent_keeps_its_policy_when_an_error_ends_training(kind, tmp_path):
    def progress(now):
        calls.append(now)
        raise ZeroDivisionError

    problems = (sdpgym.problem(name, **parameters) for name, parameters in CASES)
    problem, calls = next(one for one in problems if kind.objection(one) is None), []
    agent = kind(problem, **small(kind))
    with suppress(ZeroDivisionError):
        agent.learn(iterations=3, progress=progress, checkpoint=tmp_path / "checkpoint")
    assert (agent.result.stopped_by == "error") == bool(calls)  # some have nothing to iterate
    twin = load(tmp_path / "checkpoint")
    assert twin.result == agent.result
    if kind.access != "future":
        scores = [sdpgym.evaluate(problem, one, 4).scores for one in (agent, twin)]
        np.testing.assert_allclose(*scores, rtol=1e-7)
    for one in agent, twin:
        before, after = one.result, one.learn(iterations=1).result
        assert after.stopped_by != "error"
        assert after.iterations >= before.iterations
