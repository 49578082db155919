"""Routines that are not cached are interpreted at first, with the results of compiled code."""

import os
import pickle
import subprocess
import sys
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from sdpgym.agent.training import Run
from sdpgym.lp import clock, interpreting
from sdpgym.lp.compiling import routine
from sdpgym.lp.interpreting import NeedsCompilingError, interpret
from sdpgym.lp.kernel import lanes

TESTS = Path(__file__).parents[1]
WORK = """
import contextlib, io, runpy
import numpy as np
import sdpgym
from graph_support import RandomGraph
from sdpgym_agents import SDDP

with contextlib.redirect_stdout(io.StringIO()) as shown:
    runpy.run_path(EXAMPLE, run_name="__main__")
results = [shown.getvalue()]
cascade = sdpgym.problem("HydrothermalCascade", reservoirs=9, stages=3, outcomes=2)
for problem in RandomGraph(3).problem(), cascade:
    agent, env = SDDP(problem).learn(iterations=2), sdpgym.make(problem)
    results += [point.value for point in agent.result.history]
    env.action_space.seed(0)
    seen, _ = env.reset(seed=0)
    for _ in range(3):
        results.append(agent.predict(seen)[0].tobytes())
        seen, reward, *_ = env.step(env.action_space.sample())
        results += [seen.tobytes(), reward]
""".replace("EXAMPLE", repr(str(TESTS.parent / "examples/reservoir.py")))


@pytest.fixture
def budget(monkeypatch):
    return lambda seconds: monkeypatch.setattr(interpreting._Budget, "seconds", seconds)


def test_a_first_run_compiles_nothing_and_gives_the_same_bits(tmp_path, budget):
    script = "from sdpgym.lp.interpreting import set_budget\nset_budget(1e9)\n" + WORK
    script += "import pickle, sys\nsys.stdout.buffer.write(pickle.dumps(results))"
    empty = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", script], cwd=TESTS, env=empty, capture_output=True)
    assert (run.returncode, run.stderr.decode(), [*tmp_path.rglob("*.nbc")]) == (0, "", [])
    budget(0)
    exec(WORK, compiled := {})
    assert pickle.loads(run.stdout) == compiled["results"]


@routine
def every_operation(numbers, results):
    for k in range(0, len(numbers) - 24, 8):
        a, b, c = lanes.load(numbers, k), lanes.load(numbers, k + 8), lanes.load(numbers, k + 16)
        before = mixed = lanes.fma(a, b, 0.0 - a * b)
        mixed += lanes.if_above(a, 0.0, b / c, lanes.filled(2.0)) * lanes.larger(a, c)
        lanes.store(results, 3 * k, mixed - before * 1e16)
        lanes.store(results, 3 * k + 8, lanes.fma(a, numbers[k], c))
        results[3 * k + 16], results[3 * k + 17] = lanes.total(a), lanes.largest(b)
        results[3 * k + 18] = lanes.lane_of(a, max(numbers[k + 3], min(numbers[k], numbers[k + 9])))


def test_lanes_are_emulated_exactly(budget):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=800) * 10.0 ** rng.integers(-3, 4, 800)
    numbers[rng.integers(800, size=40)] = rng.choice([0.0, np.inf, 1.0], 40)
    interpreted, compiled = np.zeros((2, 2400))
    budget(1e9)
    interpret(every_operation, numbers, interpreted)
    budget(0)
    every_operation(numbers, compiled)
    assert np.array_equal(interpreted, compiled, equal_nan=True)
    assert compiled[9] == float(Fraction(numbers[1]) * Fraction(numbers[0]) + Fraction(numbers[17]))


@routine
def count_up(counter, times):
    for _ in range(times):
        for k in range(1):
            counter[k] += 1
    return counter[0]


def test_a_call_that_passes_the_budget_is_undone_and_compiled(budget):
    counter = np.zeros(1)
    budget(1e-9)
    with pytest.raises(NeedsCompilingError):
        interpret(count_up, counter, 10**12)
    assert counter == 0
    budget(1e-9)
    count_up.uncached = True
    assert count_up(counter, 10**6) == 10**6
    assert count_up.overloads


def test_warming_up_is_not_counted_against_a_limit(monkeypatch):
    readings = [100.0]
    monkeypatch.setattr(time, "perf_counter", lambda: readings[-1])
    monkeypatch.setattr(clock._CLOCK, "_state", (0.0, None))
    run = Run("min", None, 5, None, None, None)
    readings.append(101)
    with clock.stopped():
        with clock.stopped():
            readings.append(130)
        readings.append(160)
        assert run.seconds == 1
    readings.append(162)
    assert (run.seconds, run.exhausted()) == (3, None)
