"""Programs for testing solvers: plain ones, and hydro stages as they are late in training."""

import numpy as np
from scipy.optimize import linprog

from sdpgym.lp.program import Cases, Cuts, Program
from sdpgym.lp.terms import FIXED, ONE, Terms, incoming


def dense(matrix, symbols, parameter=FIXED):
    rows, columns = np.nonzero(matrix)
    fixed = np.full(len(rows), parameter)
    return Terms(len(matrix), rows, np.array(symbols)[columns], fixed, matrix[rows, columns] * 1.0)


def plain(cost, a, b, low, high):
    """Minimise `cost @ x` subject to `a @ x <= b`, within bounds."""
    columns, nothing = np.arange(len(cost)), np.zeros(0)
    return Program(
        dense(np.array([cost]), columns),
        dense(np.array(a), columns) - Terms.constant(b),
        np.zeros(len(b), bool),
        Terms.constant(low),
        Terms.constant(high),
        np.zeros(len(cost), bool),
        Terms.diagonal(columns),
        nothing,
        nothing,
    )


class SteepStage:
    """One river, with a token cost of spilling and hundreds of steep, nearly parallel cuts.

    The cuts are tangents to a cost that depends almost only on the energy in store. The figures
    are near 1, and the program has them in units of `volume` and `money`. Its columns are each
    reservoir's storage, release and spill, then thermal power and the deficit.
    """

    def __init__(self, seed, volume=1.0, money=1.0, token=1e-9, cuts=300):
        rng = self.rng = np.random.default_rng(seed)
        n = self.n = int(rng.integers(3, 9))
        self.volume, self.money = volume, money
        river, power = np.eye(n) - np.eye(n, k=-1), rng.uniform(0.3, 1.2, n)
        flow = np.arange(1.0, n + 1)
        self.a = np.block(
            [[np.eye(n), river, river, np.zeros((n, 2))], [0 * flow, power, 0 * flow, np.ones(2)]]
        )
        self.demand = 1.1 * power @ flow
        self.high = np.r_[flow * rng.uniform(1, 4, n), 1.5 * flow, [np.inf] * n, n / 2, np.inf]
        self.cost = np.r_[np.zeros(n), np.full(n, 2 * token), np.full(n, token), 0.1, 3]

        energy = np.cumsum(power[::-1])[::-1]
        points, scale = rng.random((cuts, n)) * self.high[:n], energy @ self.high[:n] / 4
        directions = energy * (1 + 1e-7 * rng.normal(size=(cuts, n)))
        heights = 2 * scale * np.exp(-points @ energy / scale)
        slopes = -heights[:, None] / scale * directions
        self.planes = np.c_[slopes, heights - (slopes * points).sum(axis=1)]

    def program(self):
        n, columns = self.n, np.arange(len(self.cost))
        rows = dense(self.a, columns) - dense(np.eye(n + 1, n), incoming(np.arange(n)))
        rows -= Terms(n + 1, np.arange(n), np.full(n, ONE), np.arange(n), np.ones(n))
        rows -= Terms.constant(np.r_[np.zeros(n), self.demand * self.volume])
        return Program(
            dense(self.cost[None] * self.money / self.volume, columns),
            rows,
            np.ones(n + 1, bool),
            Terms.constant(0 * self.cost),
            Terms.constant(self.high * self.volume),
            np.zeros(len(columns), bool),
            Terms.diagonal(columns),
            self.high[:n] * self.volume / 2,
            np.full(n, self.volume),
            np.arange(n),
        )

    def cuts(self):
        planes = self.planes * self.money / np.r_[np.full(self.n, self.volume), 1]
        return Cuts(np.ascontiguousarray(planes.T[None]), np.array([len(planes)]), 0.0)

    def cases(self, count):
        states = self.rng.random((count, self.n)) * self.high[: self.n]
        inflows = self.rng.uniform(0, 2, (count, self.n))
        return Cases.zipped(states * self.volume, inflows * self.volume)

    def optimum(self, state, inflows):
        """By scipy, on the figures near 1, with every cut written out."""
        rows = np.zeros((len(self.planes), len(self.cost) + 1))
        rows[:, : self.n], rows[:, -1] = self.planes[:, :-1], -1
        best = linprog(
            np.r_[self.cost, 1],
            rows,
            -self.planes[:, -1],
            np.c_[self.a, np.zeros(self.n + 1)],
            np.r_[(state + inflows) / self.volume, self.demand],
            [(0, high) for high in [*self.high, np.inf]],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        return best.fun * self.money


def stored_stage(path):
    """The program, its cost unit, one case and the cuts of a file in tests/lp/hard_stages.

    Each is the last stage but one of a system of benchmarks/sddp_soak.py, met in training. The
    first three are of system 2: with their cuts as unscaled rows and tolerances of 1e-9, HiGHS
    ends in an error on them. The fourth is of system 203, and has `points` and `outcomes` too.
    The fifth is of system 309, whose cuts are 1e9 times as steep as its least cost. The sixth is
    of system 500, where the duals that HiGHS gives the cuts sum to over 1 by any method.
    """
    with np.load(path) as file:
        stored = dict(file)

    def terms(name, size):
        return Terms(size, *stored[name][:3].astype(int), stored[name][3])

    columns, planes = int(stored["columns"]), stored["planes"]
    (typical_state, state), (typical_outcome, outcome) = stored["states"], stored["parameters"]
    program = Program(
        terms("objective", 1),
        terms("constraints", len(stored["equality"])),
        stored["equality"],
        terms("low", columns),
        terms("high", columns),
        np.zeros(columns, bool),
        Terms.diagonal(np.arange(columns)),
        typical_state,
        typical_outcome,
        stored["linked"],
    )
    cuts = Cuts(planes, np.array([planes.shape[2]]), float(stored["floor"]))
    return program, float(stored["cost_unit"]), Cases.zipped(state[None], outcome[None]), cuts
