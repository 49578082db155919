"""Users' own plug-ins, and the options that every SDDP agent shares."""

import inspect

import numpy as np
import pytest

import sdpgym
from graph_support import RandomGraph, reservoir
from sdpgym import Graph
from sdpgym_agents import (
    EDDP,
    HDDP,
    SDDP,
    CEInfEDDP,
    CEInfSDDP,
    CyclicSDDP,
    GapInfEDDP,
    InfEDDP,
    PolicyGraphSDDP,
    load,
)
from sdpgym_agents.plugins import Duals, TrialPoints, forward_pass
from support import refused

OPTIMUM = 25_000 / 3
EXACT = [SDDP, PolicyGraphSDDP, InfEDDP, CEInfEDDP, GapInfEDDP, CEInfSDDP, CyclicSDDP]


def ring():
    return reservoir(Graph.cyclic(1, 0.5))


@pytest.fixture(scope="module")
def ring_optimum():
    """By value iteration on whole multiples of 50, at which all kinks lie."""
    used, values = np.arange(4), np.zeros(5)
    left = np.arange(5)[:, None, None] + np.arange(3)[:, None] - used
    for _ in range(60):
        costs = 2500 * (3 - used) + 0.5 * values[left.clip(0, 4)]
        values = np.where(left >= 0, costs, np.inf).min(axis=2).mean(axis=1)
    return values[4]


@pytest.mark.parametrize("kind", [*EXACT, EDDP, HDDP])
def test_a_rule_sees_each_iteration_and_gives_the_reason(kind):
    small = {"discount": 0.5, "products": 2, "parts": 2, "scenarios": 2}
    problem, seen = sdpgym.problem("Assembly", **small) if kind is HDDP else ring(), []

    def third(training):
        seen.append((training.iterations, training.seconds, training.value))
        return "enough" if training.iterations % 3 == 0 else None

    agent = kind(problem, stopping=[lambda training: None, third], episodes=2).learn().learn()
    iterations, seconds, values = np.transpose(seen)
    assert (agent.result.stopped_by, agent.result.iterations) == ("enough", 6)
    assert iterations.tolist() == [1, 2, 3, 4, 5, 6]
    assert (np.diff(seconds) > 0).all()
    assert values[3] == agent.result.history[3].value


@pytest.mark.parametrize("kind", [*EXACT[1:], EDDP, HDDP])
def test_a_preset_overrides_nothing_private(kind):
    own = {name for parent in kind.__mro__[: kind.__mro__.index(SDDP)] for name in vars(parent)}
    private = {name for name, _ in inspect.getmembers(SDDP) if name[0] == "_" != name[1]}
    assert own & private <= {"_abc_impl"}


@pytest.mark.parametrize("kind", EXACT)
def test_the_shared_options_work_for_every_agent(kind, ring_optimum):
    calls = []

    def sampling(step, shape, rng):
        calls.append(step)
        return rng.random(shape)

    options = {"threads": 2, "cuts": "multiple", "sampling": sampling, "bracket": {"points": 9}}
    result = kind(ring(), stall=12, episodes=2, **options).learn(iterations=400).result
    assert result.stopped_by in ("stalled", "saturated")
    assert [result.value, result.value + result.error] == pytest.approx([ring_optimum] * 2, 1e-4)
    assert max(calls) > 5


def test_an_endless_method_stops_by_its_gap(ring_optimum):
    result = CEInfSDDP(ring(), gap=0.01, horizon=3, episodes=20).learn().result
    assert result.stopped_by == "gap"
    assert 0.99 * ring_optimum <= result.value <= ring_optimum * (1 + 1e-9)


@pytest.mark.parametrize("relaxation", ["lagrangian", "adaptive"])
def test_multiple_cuts_work_with_options(relaxation):
    """The producer sells 10 for certain, or 0 or 30 with equal chances, at a fee of 2."""

    def build(stage, node):
        stock = stage.state("stock", initial=0, high=30)
        if node == "make":
            stage.cost(0.1 * stock.outgoing + 2 * stage.option("risk", {"fair": 1}))
            stage.option("safe", {"shop": 1})
        else:
            demand = stage.random("demand", [0, 30] if node == "fair" else [10])
            sold = stage.variable("sold", high=demand)
            stage.require(sold <= stock.incoming)
            stage.profit(sold)

    graph = Graph({"start": 1}, {"start": {"make": 1}, "make": {}, "fair": {}, "shop": {}})
    problem = sdpgym.PolicyGraph(
        lambda stage, node: (
            stage.state("stock", initial=0, high=0) if node == "start" else build(stage, node)
        ),
        graph,
        sense="max",
    )
    agent = PolicyGraphSDDP(problem, cuts="multiple", relaxation=relaxation, episodes=2)
    assert agent.learn(iterations=12).result.value == pytest.approx(15 - 3 - 2)


def test_a_sampling_scheme_picks_the_outcomes():
    def driest(step, shape, rng):
        return np.zeros(shape)

    visited = []

    def recording(training):
        visited.extend(points := forward_pass(training, paths=3))
        return points

    SDDP(reservoir(), sampling=driest, forward_pass=recording).learn(iterations=1)
    # Without cuts or inflow, the turbine takes 150 of the 200, and then the rest.
    assert [(p.node, p.states.tolist()) for p in visited] == [(1, [[0]] * 3), (0, [[50]] * 3)]


def test_a_forward_pass_of_a_grid_solves_in_one_iteration_and_is_not_stored(tmp_path):
    def grid(training):
        for node in 2, 1, 0:
            yield TrialPoints(node, np.arange(10, 200, 20)[:, None])
            if node == 1:  # with 50 in store and no inflow, 100 are short; with 50 more, 50
                assert training.cost_to_go(1, [50]) == pytest.approx([150 * (100 + 50) / 3])

    agent = SDDP(reservoir(), forward_pass=grid, selection=lambda cuts, *_: cuts[:, 0] <= 0)
    assert agent.learn(iterations=1).result.value == pytest.approx(OPTIMUM)
    agent.save(tmp_path / "policy")
    result = load(tmp_path / "policy", reservoir()).learn(iterations=1).result
    assert (result.kind, result.value) == ("bound", pytest.approx(OPTIMUM))


def test_an_own_duality_handler_makes_the_cuts_and_leaves_them_unproven(tmp_path):
    def strengthened(batch):
        slopes = batch.solve(relaxed=True).slopes
        return Duals(batch.solve_lagrangian(slopes)[0], slopes)

    problem = RandomGraph(2, integer=True).problem()
    options = {"paths": 1, "episodes": 2}
    ours, plain = (
        PolicyGraphSDDP(problem, integer_cuts=cuts, **options).learn(iterations=2).result
        for cuts in ("strengthened", "benders")
    )
    agent = SDDP(problem, duality=strengthened, **options).learn(iterations=2)
    assert agent.result.value == pytest.approx(ours.value)
    assert plain.value < ours.value - 0.01
    agent.save(tmp_path / "policy")
    assert (ours.kind, agent.result.kind) == ("bound", "estimate")
    assert load(tmp_path / "policy", problem).learn(iterations=1).result.kind == "estimate"


def test_a_cut_selection_keeps_what_it_marks_and_knows_the_highest():
    def newest(cuts, points, highest):
        heights = points @ cuts[:, :-1].T + cuts[:, -1]
        assert heights[range(len(points)), highest] == pytest.approx(heights.max(axis=1))
        return np.arange(len(cuts)) >= len(cuts) - 3

    problem = sdpgym.problem("Hydrothermal", stages=4, outcomes=3)
    agent = SDDP(problem, selection=newest).learn(iterations=4)
    assert agent._policy.pools[1][0].cuts().counts.tolist() == [3]
    assert agent.result.value <= sdpgym.evaluate(problem, agent, 200).mean


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ({"stopping": [lambda: None]}, r"stopping rule must be a function of \(training\)"),
        ({"stopping": ["gap"]}, r"stopping\[0\] cannot be 'gap'"),
        ({"stopping": lambda training: True}, "None or a text, not True"),
        ({"sampling": lambda step, shape, rng: rng.random(3)}, r"shape \(3, 64\)"),
        ({"sampling": lambda step, shape, rng: rng.normal(size=shape)}, "from 0 to 1"),
        ({"forward_pass": lambda training: None}, "list of TrialPoints"),
        ({"forward_pass": lambda training: [TrialPoints(3, [1])]}, "from 0 to 2"),
        ({"forward_pass": lambda training: [TrialPoints(0, [1, 2])]}, r"shape \(1, 1\)"),
        ({"forward_pass": lambda training: [TrialPoints(0, [np.nan])]}, "finite"),
        ({"duality": lambda batch: batch.solve().values}, r"Duals\(values, slopes\)"),
        ({"duality": lambda batch: Duals(batch.solve().values, 0)}, "slopes must be"),
        ({"selection": lambda cuts, points, highest: highest}, "True or False for each cut"),
        ({"selection": lambda cuts, points, highest: cuts[:, 0] > 0}, "keep one"),
    ],
)
def test_a_faulty_plug_in_is_named(option, cause):
    with refused(cause):
        SDDP(reservoir(), **option).learn(iterations=1)
