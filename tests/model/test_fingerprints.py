"""Problems that differ only in their code are told apart, and the same one is recognised."""

import functools
import importlib.util
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sdpgym
from sdpgym.problems import problem_class
from sdpgym.processes import AR, MarkovProcess, Sampled
from sdpgym_agents import DP, load
from support import refused

STORED = Path(__file__).parents[1] / "formats" / "stored"
SIZES = pytest.mark.parametrize("room", [400, 2_000_000], ids=["listed", "too large to list"])
# No random episode comes near a stock of 300, so each figure below matters only in a rare state.
SOURCE = '''
import dataclasses, functools, types
import numpy as np
import sdpgym
from sdpgym.model import Between, Chance, Variable, maximum

FEE = 11
TABLE = {"rate": np.array([12])}
SETTINGS = types.SimpleNamespace(toll=13)
CALLS, MEMO = [], {}

@functools.cache
def surcharge():
    return 14

def levy(amount):
    return lambda rare: amount * rare

def scaled(factor, rare, extra=15):
    return (factor + extra) * rare

@dataclasses.dataclass
class Tariff:
    step: int

    def __call__(self, rare):
        return self.step * rare + self.flat * rare

    @property
    def flat(self):
        return 16

class Depot(sdpgym.DynamicProgram):
    """A depot."""

    actions = (Variable("order", 0, 2),)
    initial_state = (0,)
    criterion = sdpgym.Finite(3)

    def __init__(self, room):
        self.variables = (Variable("stock", 0, room),)
        self.charges = [levy(17), functools.partial(scaled, 18), Tariff(19)]
        self.first, self.second = lambda rare: 20 * rare, lambda rare: 21 * rare

    def options(self, period, state):
        return (Between(0, 2 - 1 * (state[0] == 301)),)

    def decide(self, period, state, action):
        CALLS.append(period)
        MEMO[len(MEMO)] = period
        rare = state[0] == 300
        cost = (FEE + TABLE["rate"][0] + SETTINGS.toll + surcharge()) * rare + self.first(rare)
        cost = cost - self.second(rare) + sum(charge(rare) for charge in self.charges)
        return (state[0] + action[0],), {"cost": cost - action[0]}

    def chances(self, period):
        def sell(stock, demand):
            return (maximum(stock[0] - demand, 0),), {"cost": 22 * (stock[0] == 300)}

        return [Chance([0, 1], sell, on=(0,))]

    def plot(self):
        return "a picture"
'''
EDITS = [(f"{figure}", f"{figure}.{figure}") for figure in range(11, 23)]
EDITS += [("301", "302"), ("cost - self.second", "cost + self.second")]
REWORDINGS = [
    ("A depot.", "A depot\n    with a longer story."),
    (
        "        rare = state[0] == 300\n",
        "        # Seldom.\n\n        rare: bool = (state[0]) == 300\n",
    ),
    ("demand", "asked"),
    ("a picture", "another picture"),
    ("import sdpgym\n", "import sdpgym\ncost = first = 5\n"),
]


def imported(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def written(tmp_path):
    numbers = itertools.count()

    def module(old="", new=""):
        assert old in SOURCE
        path = tmp_path / f"depot_{next(numbers)}.py"
        path.write_text(SOURCE.replace(old, new))
        return imported(path)

    return module


@pytest.fixture(scope="module")
def own():
    return imported(STORED / "own_problems.py")


@SIZES
def test_every_edit_of_the_dynamics_makes_another_problem(written, room):
    fingerprints = {written(*edit).Depot(room).fingerprint for edit in [(), *EDITS]}
    assert len(fingerprints) == 1 + len(EDITS)


@SIZES
def test_rewording_and_use_leave_the_problem_the_same(written, room):
    module = written()
    sdpgym.evaluate(used := module.Depot(room), lambda seen: 1, 2)
    problems = [used, module.Depot(room), *(written(*edit).Depot(room) for edit in REWORDINGS)]
    assert len({problem.fingerprint for problem in problems}) == 1


def test_a_listed_problem_is_the_same_in_any_form(written):
    rewritten = written("cost - action[0]", "-1 * action[0] + cost")
    assert rewritten.Depot(400).fingerprint == written().Depot(400).fingerprint


def test_code_without_a_source_file_is_told_apart():
    def fingerprint(old="", new=""):
        exec(SOURCE.replace(old, new), names := {"__name__": __name__})
        return names["Depot"](2_000_000).fingerprint

    assert fingerprint() == fingerprint() != fingerprint("22", "23")


def test_code_that_was_edited_after_its_import_counts_as_it_runs(written):
    stale = written()
    Path(stale.__file__).write_text(SOURCE.replace("22", "23"))
    assert stale.Depot(2_000_000).fingerprint != written("22", "23").Depot(2_000_000).fingerprint


def test_another_process_recognises_the_problem(written):
    module = written("FEE = 11", "FEE = 11 + 0 * len({'a', 'b', 'c'})")
    code = f"from {module.__name__} import Depot; print(Depot(2_000_000).fingerprint, end='')"
    elsewhere = {"cwd": Path(module.__file__).parent, "env": os.environ | {"PYTHONHASHSEED": "1"}}
    found = subprocess.check_output([sys.executable, "-c", code], text=True, **elsewhere)
    assert found == module.Depot(2_000_000).fingerprint


def test_a_policy_is_for_the_globals_that_it_was_trained_with(own, tmp_path, monkeypatch):
    problem, path = own.Kiosk(), tmp_path / "policy.zip"
    agent = DP(problem).learn()
    monkeypatch.setattr(own, "HOLDING", 3)
    assert agent.problem_fingerprint != problem.fingerprint
    agent.save(path)
    with refused("another problem: the code of Kiosk"):
        load(path, problem)
    with refused("another agent, problem or options"):
        DP(problem).learn(checkpoint=path)
    assert load(path, problem, ignore_code=True).result == agent.result
    with refused("another problem than"):
        load(path, own.Kiosk(6), ignore_code=True)
    monkeypatch.undo()
    assert load(path, own.Kiosk()).result == agent.result


def test_changes_to_a_catalogue_problem_count():
    def taxed(rate):
        class LotSizing(problem_class("LotSizing")):
            def _meet(self, stock, demand):
                after, parts = super()._meet(stock, demand)
                return after, parts | {"holding": rate * parts["holding"]}

        return LotSizing(means=[2, 3])

    plain, patched = (sdpgym.problem("LotSizing", means=[2, 3]) for _ in range(2))
    patched.decide = lambda period, state, action: ((state[0] + action[0],), {})
    problems = [plain, patched, taxed(2), taxed(3), taxed(3)]
    assert len({problem.fingerprint for problem in problems}) == 4


def test_a_model_that_draws_for_itself_is_still_recognised(own):
    class Noisy(own.Kiosk):
        def sell(self, stock, demand):
            return stock, {"cost": np.random.default_rng().random()}

    assert Noisy().fingerprint == Noisy().fingerprint


def test_listed_models_that_differ_in_small_ways_are_told_apart():
    def model(offered=((0,), (1,), (0,)), cost=1e9, names="ab"):
        return sdpgym.dynamic_program(
            initial_state=0,
            actions=lambda period, state: [names[k] for k in offered[state]],
            noise=[0],
            transition=lambda period, state, action, outcome: (state + 1) % 3,
            cost=lambda period, state, action, outcome: cost,
            criterion=sdpgym.Finite(3),
        )

    models = [model(), model(), model(((0,), (1,), (1,))), model(cost=1e9 + 8), model(names="xy")]
    assert len({one.fingerprint for one in models}) == 4


def test_graphs_whose_noise_differs_only_in_the_far_tail_are_told_apart(own):
    def capped(cap):
        return Sampled(lambda uniforms: 20 * np.minimum(uniforms[:, 0], cap))

    def walk(cap):
        return MarkovProcess([1], lambda stage, before, uniforms: before + uniforms.clip(0, cap))

    noises = [functools.partial(make, cap) for make in (capped, walk) for cap in (0.9999, 1)]
    noises += [functools.partial(stats.truncnorm, -9, top, 20) for top in (8, 4.9)]
    noises += [functools.partial(AR([20], phi=0.9).at_least, floor) for floor in (0, 1)]
    assert len({own.shop(make()).fingerprint for make in noises * 2}) == len(noises)


def test_a_graph_that_plays_by_its_own_code_is_another_problem():
    def fined(fine):
        class Newsvendor(problem_class("Newsvendor")):
            def step(self, *arguments):
                after, parts, *rest = super().step(*arguments)
                return after, {name: part - fine for name, part in parts.items()}, *rest

        return Newsvendor()

    assert fined(1).fingerprint == fined(1).fingerprint != fined(2).fingerprint


def test_files_of_the_first_release_still_find_their_problems(own, caplog):
    for name, stored in json.loads((STORED / "fingerprints-1.json").read_text()).items():
        if name in own.PROBLEMS:
            assert own.PROBLEMS[name]()._outline_digest == stored, name
        else:
            assert sdpgym.problem(name).fingerprint == stored, name
    agent = load(STORED / "policy-1-own-problem.zip", own.Kiosk())
    assert agent.result.value == pytest.approx(DP(own.Kiosk()).learn().result.value)
    assert "does not record the code of Kiosk" in caplog.text
    with refused("another problem"):
        load(STORED / "policy-1-own-problem.zip", own.Kiosk(6))


def test_files_that_record_code_still_find_their_problems(own, caplog):
    stored = json.loads((STORED / "fingerprints-2.json").read_text())
    assert {name: own.PROBLEMS[name]().fingerprint for name in stored} == stored
    assert load(STORED / "policy-1-own-code.zip", own.Kiosk()).result.value == pytest.approx(10.75)
    assert not caplog.text
