import gzip
import hashlib
import json

import jsonschema
import pytest
import referencing
from referencing.jsonschema import DRAFT7

import sdpgym
from file_support import affine, bound, farm, saved, store
from graph_support import RandomGraph, reservoir
from sdpgym import Graph
from sdpgym_agents import SDDP, Extensive, PolicyGraphSDDP, load, risk
from sdpgym_agents.scenarios import Discretisation
from support import refused


def value(problem, iterations=100):
    return SDDP(problem).learn(iterations=iterations).result.value


@pytest.fixture(scope="module")
def validate(reference_data):
    def schema(name):
        return json.loads((reference_data / "formats" / f"{name}.schema.json").read_text())

    remote = "https://jump.dev/MathOptFormat/schemas/mof.1.schema.json"
    registry = referencing.Registry().with_resource(remote, DRAFT7.create_resource(schema("mof.1")))
    return lambda name, path: jsonschema.Draft7Validator(schema(name), registry=registry).validate(
        json.loads(path.read_text())
    )


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("news_vendor.sof.json", 5),
        ("electric.sof.json", 381.853333),
        ("electric.problem.json", 381.853333),
        ("hydro_thermal", 8333.333333),
        ("msplib_07_0_D.lattice.json.gz", 1.5140846),
        ("msplib_07_2_D", -0.5832958),
        ("msplib_06_0_100", 109_678.3525),
    ],
)
def test_published_files_give_their_optima_and_are_written_validly(
    reference_data, validate, tmp_path, name, optimum
):
    problem = sdpgym.problem(reference_data / "formats" / name)
    sdpgym.write_model(problem, tmp_path / "again.sof.json", scenarios=1)
    validate("sof-1", tmp_path / "again.sof.json")
    for one in problem, sdpgym.problem(tmp_path / "again.sof.json"):
        assert value(one) == pytest.approx(optimum, rel=1e-7)


def test_a_repeated_row_is_one_node_and_the_gap_closes(reference_data):
    problem = sdpgym.problem(reference_data / "formats/msplib_14_0_50")
    assert len(problem.nodes) == 12
    assert abs(SDDP(problem).learn(iterations=3).estimate(5).gap) < 1e-6


def test_an_obsolete_version_is_named(reference_data):
    with refused(r"version 0\.1, which is obsolete"):
        sdpgym.problem(reference_data / "formats/sldp_example_two_2.sof.json.gz")


def test_random_coefficients_integers_a_cycle_and_the_result_file(tmp_path):
    path = tmp_path / "farm.sof.json.gz"
    path.write_bytes(gzip.compress(json.dumps(farm()).encode("utf-16")))
    agent = PolicyGraphSDDP(sdpgym.problem(path), integer_cuts="lagrangian", episodes=2)
    agent.learn(iterations=12).save(tmp_path / "policy")
    assert agent.result.value == pytest.approx(96 / 11, rel=1e-4)
    sdpgym.write_validation(path, load(tmp_path / "policy"), tmp_path / "result.json")
    result = json.loads((tmp_path / "result.json").read_text())
    unpacked = gzip.decompress(path.read_bytes())
    assert result["problem_sha256_checksum"] == hashlib.sha256(unpacked).hexdigest()
    ((sow, reap),) = result["scenarios"]
    assert sow == {"objective": -6, "primal": {"had": 0, "has": 2}}
    assert (reap["objective"], reap["primal"]["seed"], reap["primal"]["yield"]) == (14, 7, 3.5)


def test_results_and_cuts_are_valid_under_their_schemas(reference_data, validate, tmp_path):
    problem = sdpgym.problem(reference_data / "formats/news_vendor.sof.json")
    agent = SDDP(problem).learn()
    sdpgym.write_validation(problem, agent, tmp_path / "result.json")
    agent.write_cuts(tmp_path / "cuts.json")
    validate("sof-result", tmp_path / "result.json")
    validate("cuts", tmp_path / "cuts.json")
    played = json.loads((tmp_path / "result.json").read_text())["scenarios"]
    assert [sum(step["objective"] for step in s) for s in played] == pytest.approx([5, 5, 3.5])


def test_a_discount_at_the_root_a_parameter_and_vector_constraints(tmp_path):
    document = farm()
    document["root"]["successors"]["sow"] = 0.5
    document["nodes"]["reap"]["successors"] = {}
    entry = {"output_index": 2, "scalar_term": {"variable": "has", "coefficient": -1}}
    at_most_one = {"type": "VectorAffineFunction", "constants": [0, 1], "terms": [entry]}
    constraints = document["subproblems"]["buy"]["subproblem"]["constraints"]
    buy = document["subproblems"]["buy"]["subproblem"]
    buy["variables"].append({"name": "price"})
    priced = {"variable_1": "price", "variable_2": "has", "coefficient": -1}
    quadratic = {"constant": 0, "affine_terms": [], "quadratic_terms": [priced]}
    buy["objective"]["function"] = {"type": "ScalarQuadraticFunction", **quadratic}
    constraints.append(bound("price", "Parameter", value=3))
    constraints.append({"function": at_most_one, "set": {"type": "Nonnegatives", "dimension": 2}})
    problem = sdpgym.problem(saved(tmp_path / "m.json", document))
    assert Extensive(problem).learn().result.value == pytest.approx(0.5 * (-3 + 0.9 * 6))


def test_a_markov_lattice_with_nested_values_and_a_lag_of_two(tmp_path):
    for kind, document in zip(["problem", "lattice"], store(), strict=True):
        saved(tmp_path / f"store.{kind}.json", document)
    problem = sdpgym.problem(str(tmp_path / "store"))
    assert value(problem) == pytest.approx(6)
    assert sdpgym.make(str(tmp_path / "store.lattice.json")).reset(seed=0)[0].shape == (7,)


def test_a_sparse_lattice_shares_its_solves_and_keeps_its_value(tmp_path):
    problem, _ = store()
    nodes = {"a": {"stage": 0, "state": {}, "successors": {f"p{k}": 1 / 25 for k in range(25)}}}
    for k in range(25):
        onward = {f"n{(k + step) % 25}": 0.3333 for step in range(3)}
        nodes[f"p{k}"] = {"stage": 1, "state": {"price": k % 4, "rate": 0.4}, "successors": onward}
        nodes[f"n{k}"] = {"stage": 2, "state": {"need": k / 3}, "successors": {}}
    saved(tmp_path / "s.problem.json", problem), saved(tmp_path / "s.lattice.json", nodes)
    graph = sdpgym.problem(tmp_path / "s.problem.json")
    assert len(SDDP(graph)._model.training.graph.nodes[1].transitions.children) == 25

    def cost(first):  # every optimum is at a need
        def later(k, bought):
            short = sum(max((k + step) % 25 / 3 - bought, 0) for step in range(3))
            return 0.4 * (k % 4 + 1) * (bought - first) + 3 * short

        return (
            first + sum(min(later(k, max(n / 3, first)) for n in range(25)) for k in range(25)) / 25
        )

    assert value(graph) == pytest.approx(min(cost(n / 3) for n in range(25)))


@pytest.mark.parametrize("seed", range(5))
def test_random_graphs_read_back_to_the_same_value(seed, tmp_path):
    model = RandomGraph(seed, integer=seed == 4)
    sdpgym.write_model(model.problem(), tmp_path / "m.sof.json.gz")
    again = sdpgym.problem(tmp_path / "m.sof.json.gz")
    found = again.sign * Extensive(again).learn().result.value
    assert found == pytest.approx(model.cost_to_go(), abs=1e-6)


def test_a_cycle_and_a_discretisation_read_back(tmp_path, caplog):
    series = Discretisation(sdpgym.problem("Production", stages=2, goods=1), samples=3).graph
    for problem in (
        reservoir(Graph.cyclic(2, 0.5)),
        series,
        sdpgym.problem("Hydrothermal", stages=2),
    ):
        sdpgym.write_model(problem, tmp_path / "m.sof.json", scenarios=2)
        assert value(sdpgym.problem(tmp_path / "m.sof.json")) == pytest.approx(value(problem))
    assert "no place for the names of the cost parts" in caplog.text


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("LotSizing", "is not one"),
        ("Tiger", "options.*nor its candidate models"),
        ("RiskAverseNewsvendor", "convex costs, nor its continuous noise"),
    ],
)
def test_what_the_format_cannot_hold_is_said(name, cause, tmp_path):
    with refused(cause):
        sdpgym.write_model(name, tmp_path / "m.sof.json")
    assert not [*tmp_path.iterdir()]


def edited(document, path, value):
    *steps, last = (int(step) if step.isdecimal() else step for step in path.split("/"))
    part = document
    for step in steps:
        part = part[step]
    part[last] = value
    return document


SELL = "subproblems/sell/subproblem"


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("nodes/reap/realizations/0/probability", 0.4, "node 'reap'.*sum to 0.9"),
        ("nodes/reap/realizations/0/probability", "0.5", r"realizations\[0\].probability cannot"),
        ("nodes/reap/realizations/1/support", {}, "'yield' has no value"),
        ("nodes/sow/sucessors", {}, "sucessors is not part"),
        ("nodes/sow/successors", {"raep": 1}, "Did you mean 'reap'"),
        ("root/state_variables/other", 1, "'other' must be both"),
        (f"{SELL}/objective/sense", "min", "minimise and others"),
        (f"{SELL}/objective/function", affine(corn=1), "'corn' is not among"),
        (f"{SELL}/constraints/0", bound("has", "Semicontinuous"), "'Semicontinuous' is not linear"),
        (f"{SELL}/constraints/1/function/quadratic_terms/0/variable_2", "seed", "is quadratic"),
        ("validation_scenarios/0/0/node", "plough", "no node 'plough'"),
    ],
)
def test_a_fault_in_a_file_is_placed(path, value, cause, tmp_path):
    with refused(cause):
        sdpgym.problem(saved(tmp_path / "m.sof.json", edited(farm(), path, value)))


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("1/dear/successors/low", 0.4, "node 'dear'.*sum to 0.9"),
        ("1/dear/successors/cheap", 0.1, "not a node of the next stage"),
        ("1/high/state", {}, "'need' is used, but not given"),
        ("0/constraints/0/lhs/0/name", "sell", "no variable 'sell'"),
        ("0/variables/0/obj", [1, 2], "list of ADD and MUL"),
        ("0/variables/0/lb", ["inf"], "only a bound can be infinite"),
    ],
)
def test_a_fault_in_a_pair_is_placed(path, value, cause, tmp_path):
    problem, lattice = edited([*store()], path, value)
    with refused(r"s\.lattice\.json is missing"):
        sdpgym.problem(saved(tmp_path / "s.problem.json", problem))
    with refused(cause):
        sdpgym.problem(saved(tmp_path / "s.lattice.json", lattice))


def test_names_and_prices_of_constraints_outlast_writing_and_reading(tmp_path):
    def build(stage, node):
        x = stage.variable("x", shape=3)
        stage.require(x.sum() >= 4, name="demand")
        stage.require(x[0] - x[2] <= 1, name="line")
        stage.require(-2 * x[1] >= -9, name="cap")
        stage.require(x[2] == 0, name="shut")
        stage.cost([1, 3, 9] * x)

    problem = sdpgym.PolicyGraph(build, Graph.linear(1))
    for path in tmp_path / "first.sof.json", tmp_path / "second.sof.json":
        sdpgym.write_model(problem, path)
        (stage,) = json.loads(path.read_text())["subproblems"].values()
        assert {c["name"]: c["set"] for c in stage["subproblem"]["constraints"] if "name" in c} == {
            "demand": {"type": "GreaterThan", "lower": 4},
            "line": {"type": "LessThan", "upper": 1},
            "cap": {"type": "GreaterThan", "lower": -9},
            "shut": {"type": "EqualTo", "value": 0},
        }
        problem = sdpgym.problem(path)
        duals = SDDP(problem).learn(iterations=1).simulate(1).duals
        assert [duals["demand"].item(), duals["line"].item()] == pytest.approx([3, -2])


def test_a_file_of_risk_adjusted_cuts_comes_with_a_notice(tmp_path, caplog):
    problem = RandomGraph(0).problem()
    SDDP(problem).learn(iterations=1).write_cuts(tmp_path / "cuts.json")
    assert not caplog.text
    SDDP(problem, risk=risk.WorstCase()).learn(iterations=1).write_cuts(tmp_path / "cuts.json")
    assert "no place for the risk measure" in caplog.text
