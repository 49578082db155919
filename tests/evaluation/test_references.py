"""Whose word a reference rests on, and when a row refutes it."""

from dataclasses import replace

import numpy as np
import pytest

import sdpgym
from sdpgym.evaluation.references import beats
from sdpgym_agents import DP
from support import refused


def menu(costs, noise=(0,), sense="cost"):
    return sdpgym.dynamic_program(
        initial_state=0,
        actions=lambda period, state: range(len(costs)),
        noise=list(noise),
        transition=lambda period, state, action, outcome: 0,
        criterion=sdpgym.Finite(1),
        **{sense: lambda period, state, action, outcome: costs[action] + outcome},
    )


def claiming(problem, value, kind, access="model"):
    class Claimant(sdpgym.Agent):
        name = "claimant"

        def _learn(self, run):
            return run.finish("solved", value, kind)

        def _act(self, observations):
            return np.ones(len(observations), int)

    Claimant.access = access
    return Claimant(problem).learn()


@pytest.mark.parametrize(
    ("sense", "costs", "claim", "kind", "marks"),
    [
        ("cost", [4, 6], 6, "optimum", ("false claim",)),
        ("cost", [4, 6], 3, "optimum", ("false claim",)),
        ("cost", [4, 6], 5, "bound", ("false claim",)),
        ("cost", [4, 6], 3, "bound", ()),
        ("profit", [4, 2], 3, "bound", ("false claim",)),
        ("profit", [4, 2], 4, "optimum", ()),
    ],
)
def test_a_claim_never_displaces_a_proof(sense, costs, claim, kind, marks):
    problem = menu(costs, sense=sense)
    policies = {"mine": claiming(problem, claim, kind), "dp": DP(problem).learn()}
    best, mine = sdpgym.compare(problem, policies, 2).rows
    assert (best.reference, best.reference_claimed_by, best.reference_beaten) == (4, None, False)
    assert (best.marks, mine.marks) == ((), marks)


def test_a_claimed_optimum_does_not_displace_a_proven_bound():
    problem = sdpgym.problem("LostSales")
    stopped = DP(problem).learn(iterations=1)
    table = sdpgym.compare(problem, {"dp": stopped, "mine": claiming(problem, 5, "optimum")}, 2)
    assert table.reference is stopped.result


@pytest.mark.parametrize(("noise", "episodes"), [([0], 1), ([-1, 0, 1], 100)])
def test_a_claim_alone_is_labelled_and_flagged_when_beaten(noise, episodes, caplog):
    problem = menu([4, 6], noise)
    policies = {"mine": claiming(problem, 6, "optimum")}
    alone = sdpgym.compare(problem, policies, episodes)
    assert "only claimed, by mine" in str(alone)
    assert (alone.rows[0].reference_beaten, caplog.messages) == (False, [])
    table = sdpgym.compare(problem, policies | {"better": lambda seen: 0}, episodes)
    assert [(row.marks, row.reference_beaten) for row in table.rows] == [
        (("beats reference",), True),
        ((), True),
    ]
    assert "suspect" in str(table)
    assert "better beats the reference" in caplog.text


def test_a_given_reference_is_flagged_by_a_proof_or_refused_as_anothers():
    problem = menu([4, 6], [-50, 50])
    planner, other = DP(problem).learn(), DP(menu([5, 6], [-50, 50])).learn()
    table = sdpgym.compare(problem, {"dp": planner}, 2, reference=other.result)
    assert table.rows[0].marks == ("beats reference",)
    with refused("another problem"):
        sdpgym.compare(problem, {"other": other}, 2, reference=other.result)


def test_luck_does_not_beat_a_true_reference():
    rng, optimum = np.random.default_rng(0), DP(menu([1])).learn().result
    for episodes in 2, 10, 30, 300:
        skewed = rng.lognormal(-0.5, 1, (300, 1, episodes))  # whose mean is 1
        assert not any(beats(scores, optimum, False, None) for scores in skewed)
    assert all(beats(scores, replace(optimum, value=3.5), False, None) for scores in skewed[:20])
    rare = menu([0], [0] * 9999 + [1e5])
    row = sdpgym.compare(rare, {"dp": DP(rare).learn()}, 100).rows[0]
    assert (row.mean, row.reference, row.reference_beaten) == (0, pytest.approx(10), False)


def test_a_learner_that_took_no_samples_is_marked():
    problem = menu([4, 6])
    table = sdpgym.compare(problem, {"mine": claiming(problem, None, "estimate", "samples")}, 2)
    assert table.rows[0].marks == ("no samples",)
    assert "took no env step" in str(table)


def test_a_planner_is_no_reference_once_the_problems_code_has_changed():
    prices = {"step": 1}

    class Priced(sdpgym.DynamicProgram):
        variables = actions = (sdpgym.model.Variable("choice", 0, 1),)
        initial_state, criterion = (0,), sdpgym.Finite(1)

        def options(self, period, state):
            return (sdpgym.model.Between(0, 1),)

        def decide(self, period, state, action):
            return state, {"cost": prices["step"] * (1 + action[0])}

        def chances(self, period):
            return []

    problem = Priced()
    planner = DP(problem).learn()
    assert sdpgym.compare(problem, {"dp": planner}, 1).rows[0].reference == 1
    prices["step"] = 7
    row = sdpgym.compare(problem, {"dp": planner}, 1).rows[0]
    assert (row.mean, row.reference) == (7, None)
    with refused("Solve it again"):
        sdpgym.regret(planner, planner)
