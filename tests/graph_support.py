"""Seeded policy graphs, with an optimum that shares no code with the product."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import sdpgym


class RandomGraph:
    """Three Markov stages of small whole numbers, so that ties are everywhere.

    Columns are two states, two boxed controls, a free one, and slacks at a price. Right-hand
    sides, a bound, a cost, and coefficients of a control and of a state are random.
    """

    def __init__(self, seed, integer=False):
        rng = np.random.default_rng(seed)
        self.integer, self.sense = integer, ("min", "max")[seed % 2]
        self.discount = rng.choice([1, 0.9])
        self.matrices = [rng.dirichlet([2, 2], rows) for rows in (1, 2, 2)]
        self.units = 10.0 ** rng.integers(-3, 5, 5) if seed % 3 == 0 and not integer else np.ones(5)
        self.row_units = 10.0 ** rng.integers(-3, 5, 2) if seed % 3 == 0 else np.ones(2)
        self.top = 1 if integer else 4
        self.data = {
            (t, i): {
                "a": np.c_[rng.integers(-2, 3, (2, 4)), [1, -1]],
                "b": rng.integers(-2, 3, (2, 2)),
                "cost": rng.integers(-3, 4, 5),
                "outcomes": rng.integers(0, 4, (2, 5)),
                "odds": rng.dirichlet([3, 3]),
            }
            for t in range(3)
            for i in range(2)
        }

    def build(self, stage, node):
        data, u, whole = self.data[node], self.units, self.integer
        x = stage.state("x", initial=u[:2], high=self.top * u[:2], integer=whole)
        w = stage.random("w", data["outcomes"], data["odds"])
        y = stage.variable("y", high=[(1 + w[2]) * u[2], 3 * u[3]], integer=whole)
        free = stage.variable("free", low=None)
        slack = stage.variable("slack", shape=(2, 2))
        columns = [*(x.outgoing / u[:2]), *(y / u[2:4]), free / u[4]]
        before = x.incoming / u[:2]
        left = sum(data["a"][:, k] * column for k, column in enumerate(columns))
        left = left + data["b"] @ before + [w[3] * columns[2], w[4] * before[0]] + slack @ [1, -1]
        stage.require(self.row_units * left == self.row_units * (w[:2] + 0.5 * whole))
        stage.cost(sum(c * column for c, column in zip(data["cost"], columns, strict=True)))
        stage.profit(w[3] * columns[3] - 7 * slack.sum())

    def problem(self):
        graph = sdpgym.Graph.markovian(self.matrices, self.discount)
        return sdpgym.PolicyGraph(self.build, graph, sense=self.sense)

    def cost_to_go(self, node=None, state=(1, 1)):
        """The least expected cost after a node, or from the root."""
        return self.nested_cost([(0, 1)] * 3, node, state)

    def nested_cost(self, levels, node=None, state=(1, 1)):
        """By one program for the tree, with each stage's (weight of AVaR, tail) in `levels`.

        Each branch has nine columns of the stage, then its value v, the quantile u of its
        children, and its own excess over its parent's quantile (Rockafellar and Uryasev).
        """
        v, u, excess = 9, 10, 11
        highs, rows = [np.r_[state, np.zeros(7)]], []
        queue = [(node or (-1, 0), 0, np.zeros(9))]
        for (t, i), place, cost in queue:
            weight, tail = levels[t + 1] if t < 2 else (0, 1)
            discount = self.discount if t >= 0 else 1
            value = [(place, v, -1), (place, u, discount * weight), (place, slice(9), cost)]
            for j, edge in enumerate(self.matrices[t + 1][i] if t < 2 else ()):
                data = self.data[t + 1, j]
                for w, odds in zip(data["outcomes"], data["odds"], strict=True):
                    child, share = len(highs), discount * edge * odds
                    highs.append(np.r_[self.top, self.top, 1 + w[2], 3, [np.inf] * 5])
                    own = np.c_[data["a"], [[1, -1, 0, 0], [0, 0, 1, -1]]]
                    own[0, 2] += w[3]
                    handed = data["b"] + np.array([[0, 0], [w[4], 0]])
                    for a, b, right in zip(own, handed, w[:2] + 0.5 * self.integer, strict=True):
                        rows.append(([(child, slice(9), a), (place, slice(2), b)], right, right))
                    rows.append(([(child, excess, 1), (child, v, -1), (place, u, 1)], 0, np.inf))
                    value += [
                        (child, v, share * (1 - weight)),
                        (child, excess, share * weight / tail),
                    ]
                    queue.append(
                        ((t + 1, j), child, np.r_[data["cost"] - [0, 0, 0, w[3], 0], [7] * 4])
                    )
            rows.append((value, 0, 0))
        matrix = np.zeros((len(rows), len(highs), 12))
        for row, (entries, _, _) in zip(matrix, rows, strict=True):
            for place, columns, coefficients in entries:
                row[place, columns] = coefficients
        low = np.tile([0, 0, 0, 0, -np.inf, 0, 0, 0, 0, -np.inf, -np.inf, 0], len(highs))
        low[:9] = highs[0]
        return milp(
            np.arange(len(low)) == v,
            constraints=LinearConstraint(
                sparse.csr_array(matrix.reshape(len(rows), -1)),
                *np.transpose([r[1:] for r in rows]),
            ),
            bounds=Bounds(low, np.c_[highs, np.full((len(highs), 3), np.inf)].ravel()),
            integrality=np.tile([self.integer] * 4 + [0] * 8, len(highs)),
            options={"mip_rel_gap": 1e-10},
        ).fun


def reservoir(graph=None, spill=True, **keywords):
    """SDDP.jl's first example, whose optimum over three stages is 8333.33."""

    def build(stage, node):
        volume = stage.state("volume", initial=200, high=200)
        hydro, thermal = stage.variable("hydro", high=150), stage.variable("thermal")
        lost = stage.variable("spill", high=np.inf if spill else 0)
        inflow = stage.random("inflow", [0, 50, 100 if spill else 300])
        stage.require(volume.outgoing == volume.incoming + inflow - hydro - lost)
        stage.require(hydro + thermal == 150)
        stage.cost(50 * (1 + node) * thermal, "fuel")

    return sdpgym.PolicyGraph(build, graph or sdpgym.Graph.linear(3), **keywords)


def newsvendor(demands, discount=1.0):
    """Up to 20 are bought at 2 each, and then sold at 5 to one of the equally likely demands."""

    def build(stage, node):
        stock = stage.state("stock", initial=0, high=20)
        if node:
            sold = stage.variable("sold", high=stage.random("demand", demands))
            stage.require(sold <= stock.incoming)
            stage.profit(5 * sold)
        else:
            stage.cost(2 * stock.outgoing)

    return sdpgym.PolicyGraph(build, sdpgym.Graph.linear(2, discount))
