import pickle

import highspy
import numpy as np
import pytest

import sdpgym
from file_support import affine, farm, saved, store
from sdpgym import Graph, PolicyGraph, StageError
from sdpgym.lp.program import Cases, Status
from sdpgym.lp.solver import Solver
from sdpgym.model.graph.solving import solve_stage
from sdpgym_agents import SDDP, Extensive, PerfectInformation, PolicyGraphSDDP, RollingHorizon
from support import refused


def play(problem):
    env = sdpgym.make(problem)
    env.reset(seed=0)
    env.step(np.zeros(env.action_space.shape, np.float32))


def train(problem):
    SDDP(problem).learn(iterations=1)


def solve_tree(problem):
    Extensive(problem).learn()


def error_of(use, problem):
    with pytest.raises(StageError) as caught:
        use(PolicyGraph(problem, Graph.linear(1)) if callable(problem) else problem)
    assert "\n" not in str(caught.value)
    return caught.value


def opened(error, path):
    error.write(path)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    return highs


def bakery(stage, node):
    """Oven 1 bakes 4 and the 6 of flour make 3 more, for an order of 8."""
    flour = stage.state("flour", initial=6, high=50)
    baked = stage.variable("baked", high=[30, 4])
    guards = stage.variable("guards", high=5)
    stage.require(guards >= 2, name="insurance")
    stage.require(flour.outgoing == flour.incoming - 2 * baked[0], name="pantry")
    stage.require(baked.sum() >= stage.random("order", [8]))
    stage.cost(baked.sum() + guards)


@pytest.mark.parametrize("use", [play, train, solve_tree, lambda p: PerfectInformation(p).learn()])
def test_the_conflict_is_shown_as_it_was_written_and_nothing_else(use):
    error = error_of(use, bakery)
    assert error.status == Status.INFEASIBLE
    assert error.conflict == [
        "pantry: flour.outgoing == flour.incoming - 2 * baked[0]",
        "baked[0] + baked[1] >= order",
        "flour.outgoing >= 0",
        "baked[1] <= 4",
    ]
    assert "node 0 is infeasible for the state (flour=6) and the outcome (order=8)" in str(error)
    assert "; ".join(error.conflict) in str(error)
    assert "guards" not in str(error)
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


def test_a_conflict_may_hold_random_bounds_kinks_and_integrality():
    def build(stage, node):
        x = stage.variable("x", high=2 * stage.random("room", [1]), shape=2)
        stage.require(abs(x - [1, 5]) <= 1, x <= 99, name="band")

    def whole(stage, node):
        stage.require(2 * stage.variable("trucks", integer=True) == 3)

    assert error_of(play, build).conflict == ["band[0][1]: abs(x[1] - 5) <= 1", "x[1] <= 2 * room"]
    assert error_of(play, whole).conflict == ["2 * trucks == 3", "trucks is an integer"]


def test_a_node_that_shares_its_program_keeps_its_own_names():
    def build(stage, node):
        stage.require(
            stage.variable("x") <= stage.random("cap", [1 - 2 * node]), name=f"day {node}"
        )

    problem = PolicyGraph(build, Graph.linear(2))
    assert len(problem.templates) == 1
    assert error_of(train, problem).conflict == ["day 1: x <= cap", "x >= 0"]


def test_with_binary_states_the_constraints_are_still_the_users():
    def build(stage, node):
        stock = stage.state("stock", initial=3, high=3, integer=True)
        stage.require(stock.outgoing == stock.incoming - 4)

    error = error_of(lambda p: PolicyGraphSDDP(p, binarise=True).learn(iterations=1), build)
    assert error.conflict[0] == "stock.outgoing == stock.incoming - 4"


def test_of_a_large_model_the_values_in_conflict_are_the_ones_shown():
    def build(stage, node):
        x, w = stage.state("x", initial=np.arange(40)), stage.random("w", [np.arange(40) == 33])
        stage.require(x.outgoing == x.incoming - 50 * w)

    message = str(error_of(play, build))
    assert "(x_33=33, x_0=0, " in message
    assert "(w_33=1, w_0=0, " in message
    assert "hold: x.outgoing[33] == x.incoming[33] - 50 * w[33]; x.outgoing[33] >= 0. " in message


@pytest.mark.parametrize(
    "use", [solve_tree, lambda p: RollingHorizon(p).learn().predict(sdpgym.make(p).reset()[0])]
)
def test_a_conflict_in_a_tree_says_at_which_node_each_part_stands(use, tmp_path):
    def build(stage, node):
        grain = stage.state("grain", initial=0, high=[4, 9][node])
        if node:
            stage.require(grain.outgoing == grain.incoming - stage.random("need", [1, 5]))

    error = error_of(use, PolicyGraph(build, Graph.linear(2)))
    assert error.conflict == [
        "at node 0, grain.outgoing <= 4",
        "at node 1 with the outcome (need=5), grain.outgoing == grain.incoming - need",
        "grain.outgoing >= 0",
    ]
    highs = opened(error, tmp_path / "tree.lp")
    assert highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
    assert "n1_grain_outgoing" in highs.getLp().col_names_


@pytest.mark.parametrize("use", [play, train, solve_tree])
def test_an_unbounded_stage_names_the_variables_that_run_away(use):
    def build(stage, node):
        sold, idle = stage.variable("sold", shape=2), stage.variable("idle", low=None)
        loan, staff = stage.variable("balance", low=None), stage.variable("staff", high=3)
        stage.require(sold[1] + loan <= 5, sold[0] <= 2, idle <= sold[1])
        stage.profit(3 * sold.sum() + loan + staff)

    error = error_of(use, build)
    assert (error.status, error.conflict) == (Status.UNBOUNDED, [])
    assert "without limit as sold[1] rises, balance falls. " in str(error)


@pytest.mark.parametrize("ending", ["lp", "mps"])
def test_the_file_is_the_same_program_whatever_the_names_hold(ending, tmp_path):
    names = ["água fria", "a+b <= 3", "a-b <= 3", "2nd\nline", "end", "x" * 400]

    def build(stage, node):
        x = [stage.variable(name, high=k) for k, name in enumerate(names)]
        stage.require(sum(x) >= 16, name="total: all")

    error = error_of(play, build)
    assert r"2nd\nline <= 3" in str(error)
    highs = opened(error, tmp_path / f"stage.{ending}")
    written = highs.getLp()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
    assert sorted(written.col_upper_)[:6] == [0, 1, 2, 3, 4, 5]
    assert all(any(word in name for name in written.col_names_) for word in ("fria", "2nd", "end"))
    assert "total" in written.row_names_[0]


def test_models_from_files_are_explained_in_the_files_names(tmp_path):
    document = farm()
    document["subproblems"]["buy"]["subproblem"]["constraints"].append(
        {
            "name": "quota",
            "function": affine(has=1, had=2),
            "set": {"type": "GreaterThan", "lower": 7},
        }
    )
    problem = sdpgym.problem(saved(tmp_path / "farm.sof.json", document))
    error = error_of(play, problem)
    assert error.conflict == ["quota: has + 2 * had >= 7", "has <= 5"]
    assert "has" in opened(error, tmp_path / "farm.lp").getLp().col_names_
    sdpgym.write_model(problem, tmp_path / "again.sof.json")
    assert error_of(play, sdpgym.problem(tmp_path / "again.sof.json")).conflict[0][:7] == "quota: "

    model, lattice = store()
    model["constraints"][0]["name"] = "winter"
    for variable in model["variables"]:
        variable["ub"] = [1]
    saved(tmp_path / "store.lattice.json", lattice)
    error = error_of(train, sdpgym.problem(saved(tmp_path / "store.problem.json", model)))
    assert error.conflict == ["winter: in buy lag 2 + in buy + buy >= need", "buy <= 1"]


def test_a_fault_of_the_model_is_reported_before_a_failure_of_the_solver(monkeypatch):
    problem = PolicyGraph(bakery, Graph.linear(1))
    node = problem.nodes[0]
    solver = Solver(node.template.program, "highs")
    cases = Cases.zipped(np.array([[40.0], [6.0]]), node.outcomes.repeat(2, axis=0))
    found, searches = solver.solve(cases), []
    found.status[0] = Status.DOUBTFUL
    monkeypatch.setattr(solver, "solve", lambda *_, **__: found)
    monkeypatch.setattr(solver, "conflict", lambda *case: searches.append(case))
    for status in Status.INFEASIBLE, Status.DOUBTFUL:
        with pytest.raises(StageError) as caught:
            solve_stage(problem, node, solver, cases, optional=status == Status.DOUBTFUL)
        assert caught.value.status == status
    assert not searches  # since no message was asked for
    assert "could not be solved by any method for the state (flour=40)" in str(caught.value)


def test_a_constraint_is_named_by_text():
    with refused("name of a constraint must be text"):
        PolicyGraph(lambda stage, node: stage.require(name=3), Graph.linear(1))
