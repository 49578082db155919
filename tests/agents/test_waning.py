import numpy as np
import pytest

import sdpgym
from sdpgym.errors import TooLargeError
from sdpgym_agents import DP, Myopic, WaningDP
from sdpgym_agents.dp import waning
from support import refused


def test_the_papers_sample_sizes():
    assert [waning.sample_size(30, 5, k) for k in (0, 1, 2, 3, 9000)] == [30, 6, 2, 1, 1]
    assert waning.sample_size(125, 5, 2) == 5


def test_an_even_latin_sample_of_two_outcomes_is_exact():
    agent = WaningDP(sdpgym.problem("SmallInventory"), samples=2, factor=1).learn()
    assert (agent.result.value, agent.result.kind) == (16.25, "estimate")


@pytest.mark.parametrize("sampling", ["random", "latin"])
@pytest.mark.parametrize("name", ["BowserFuel", "BowserLocation"])
def test_a_large_sample_nears_the_optimum(name, sampling):
    problem = sdpgym.problem(name, **({"instance": "tiny"} if name == "BowserFuel" else {}))
    agent = WaningDP(problem, samples=2000, factor=1, sampling=sampling).learn()
    assert agent.result.value == pytest.approx(DP(problem).learn().result.value, rel=0.03)


def test_latin_samples_vary_less():
    problem = sdpgym.problem("LotSizing", means=[10, 20])
    random, latin = (
        np.std(
            [
                WaningDP(problem, seed=s, sampling=how, factor=1).learn().result.value
                for s in range(12)
            ]
        )
        for how in ("random", "latin")
    )
    assert latin < random / 2


def test_replanning_helps():
    problem = sdpgym.problem("LotSizing", fixed_cost=20)
    agents = {str(on): WaningDP(problem, replan=on).learn() for on in (True, False)}
    gain = sdpgym.compare(problem, agents).difference("False", "True")
    assert gain.mean > gain.ci


def test_work_shrinks_with_the_sample():
    problem = sdpgym.problem("BowserFuel", instance="medium")
    few, many = (WaningDP(problem, samples=n).learn().states for n in (1, 30))
    exact = DP(problem).learn()
    assert few < many / 3
    assert many < sum(len(exact.policy(period)) for period in range(5)) / 3


@pytest.mark.parametrize(("assets", "options"), [(8, {}), (20, {"lookahead": 2})])
def test_it_acts_on_a_site_too_large_for_dp(assets, options):
    problem = sdpgym.problem("BowserFuel", instance="generated", assets=assets, periods=6)
    with pytest.raises(TooLargeError):
        DP(problem, memory_limit=0.2).learn()
    agents = {"waning": WaningDP(problem, samples=5, **options).learn(), "myopic": Myopic(problem)}
    gain = sdpgym.compare(problem, agents, episodes=10).difference("myopic", "waning")
    assert gain.mean > gain.ci


@pytest.mark.parametrize("replan", [True, False])
def test_a_plan_does_not_depend_on_its_group(replan, monkeypatch):
    problem = sdpgym.problem("BowserFuel", instance="tiny")
    together = sdpgym.evaluate(problem, WaningDP(problem, replan=replan).learn(), 40)
    monkeypatch.setattr(waning, "_GIGABYTES_FOR_SEVERAL_ROOTS", 1e-9)
    alone = sdpgym.evaluate(problem, WaningDP(problem, replan=replan).learn(), 40)
    assert together.scores.tolist() == alone.scores.tolist()


def test_an_endless_horizon_is_refused():
    with refused("dp-waning does not apply to LostSales: it needs a finite horizon"):
        WaningDP(sdpgym.problem("LostSales"))
