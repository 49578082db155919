"""Small model files of our own, with optima that are worked out beside them."""

import json


def affine(constant=0, **terms):
    listed = [{"variable": name, "coefficient": value} for name, value in terms.items()]
    return {"type": "ScalarAffineFunction", "constant": constant, "terms": listed}


def bound(name, kind, **ends):
    return {"function": {"type": "Variable", "name": name}, "set": {"type": kind, **ends}}


def farm():
    """Buy whole seed at 3 on a cycle. Each unit then yields 2 or 4, and up to 9 sell at 2.

    Two units make 2 * (4 + 8) / 2 = 12, three 2 * (6 + 9) / 2 = 15 and four 17. The harvest is
    discounted by 0.9, so two are best: (-6 + 0.9 * 12) / (1 - 0.9 * 0.5) = 96 / 11.
    """

    def subproblem(variables, objective, constraints):
        return {
            "version": {"major": 1, "minor": 7},
            "variables": [{"name": name} for name in ["had", "has", *variables]],
            "objective": {"sense": "max", "function": objective},
            "constraints": [bound("has", "Interval", lower=0, upper=5), *constraints],
        }

    harvest = {
        "type": "ScalarQuadraticFunction",
        "constant": 0,
        "affine_terms": [{"variable": "seed", "coefficient": 1}],
        "quadratic_terms": [{"variable_1": "had", "variable_2": "yield", "coefficient": -1}],
    }
    state = {"seed": {"in": "had", "out": "has"}}
    crops = [{"probability": 0.5, "support": {"yield": crop}} for crop in (2, 4)]
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"seed": 0}, "successors": {"sow": 1}},
        "nodes": {
            "sow": {"subproblem": "buy", "successors": {"reap": 0.9}},
            "reap": {"subproblem": "sell", "realizations": crops, "successors": {"sow": 0.5}},
        },
        "subproblems": {
            "buy": {
                "state_variables": state,
                "subproblem": subproblem([], affine(has=-3), [bound("has", "Integer")]),
            },
            "sell": {
                "state_variables": state,
                "random_variables": ["yield"],
                "subproblem": subproblem(
                    ["seed", "yield"],
                    affine(seed=2),
                    [
                        {"function": harvest, "set": {"type": "LessThan", "upper": 0}},
                        {"function": affine(1, seed=1), "set": {"type": "LessThan", "upper": 10}},
                    ],
                ),
            },
        },
        "validation_scenarios": [[{"node": "sow"}, {"node": "reap", "support": {"yield": 3.5}}]],
    }


def store():
    """Buy at 1 in stage 0, or in stage 1 at 1 or 3. Stage 2 needs 4 or, after a 3, 6 or 4.

    Four are bought first. The other two cost 2 * 1 at once, or later 2 * 3 half the time: 6.
    """

    def variable(name, stage, obj, ub="inf"):
        return {
            "name": name,
            "stage": stage,
            "obj": obj,
            "lb": [0],
            "ub": [ub],
            "type": "CONTINUOUS",
        }

    price = [{"ADD": "price"}, {"ADD": [{"ADD": 0.5}, {"MUL": 2}]}, {"MUL": "rate"}]
    lhs = [{"name": "buy", "stage": stage, "coefficient": [1]} for stage in range(3)]
    problem = {
        "maximize": False,
        "variables": [
            variable("buy", 0, [1]),
            variable("buy", 1, price, 9),
            variable("buy", 2, [9]),
        ],
        "constraints": [{"type": "GEQ", "lhs": lhs, "rhs": ["need"]}],
    }
    lattice = {
        "a": {"stage": 0, "state": {}, "successors": {"cheap": 0.5, "dear": 0.5}},
        "cheap": {"stage": 1, "state": {"price": 1, "rate": 0.5}, "successors": {"low": 1}},
        "dear": {
            "stage": 1,
            "state": {"price": 2, "rate": 1},
            "successors": {"low": 0.5, "high": 0.5},
        },
        "low": {"stage": 2, "state": {"need": 4}, "successors": {}},
        "high": {"stage": 2, "state": {"need": 6}, "successors": {}},
    }
    return problem, lattice


def saved(path, document):
    path.write_text(json.dumps(document))
    return path
