"""A model that uses every feature of DynamicProgram, and a way to stream a small model."""

import numpy as np

import sdpgym
from sdpgym.model import Between, Chance, Conditional, Menu, OneOf, Variable, lookup, minimum, where
from sdpgym_agents import DP


def streamed(problem, block=200, threads=2, **options):
    """A dp agent that stores no transitions, and sweeps in many small blocks."""
    agent = DP(problem, **options)
    agent._solve._streaming = True
    agent._solve._share_memory = lambda _: (threads, block, 0)
    return agent


class Workshop(sdpgym.DynamicProgram):
    """Seeded tables of costs and moves, with a menu, a shared limit and a pending variable.

    An odd seed maximises, and unless the criterion is the average, it has terminal states.
    """

    variables = (Variable("level", -2, 3), Variable("mode", 0, 2), Variable("queue", 0, 4))
    pending = (Variable("load", 0, 2),)
    actions = (Variable("switch", 0, 2), Variable("work", 0, 2))
    initial_state = (0, 0, 0)
    unreachable = (1, 1, 4)
    fingerprint = "workshop"  # working it out takes longer than solving

    def __init__(self, seed, criterion):
        rng = np.random.default_rng(seed)
        self.criterion, self.sense = criterion, ("min", "max")[seed % 2]
        self.ends = seed % 2 and not isinstance(criterion, sdpgym.Average)
        self.menu = Menu([[1, 1, 0], [1, 1, 1], [1, 0, 1]])
        self.costs, self.moves = rng.normal(size=54), rng.integers(-2, 4, size=54)
        self.weights = rng.dirichlet(np.ones(3), size=3) * (1 - np.eye(3))
        self.weights /= self.weights.sum(axis=1, keepdims=True)
        self.opening = [Chance([0, 1], lambda _, mode: ((mode,), {}), on=(1,))]

    def options(self, period, state):
        return OneOf(self.menu, state[1]), Between(0, minimum(state[2], 2))

    def trim(self, period, state, action):
        return action[0], minimum(action[1], 3 - action[0])

    def decide(self, period, state, action):
        level, _, queue = state
        cost = lookup(self.costs, (level + 2) * 9 + action[0] * 3 + action[1]) * (1 + period)
        return (level, action[0], minimum(queue - action[1], 3), action[1]), {"cost": cost}

    def chances(self, period):
        wear = Conditional(3, lambda values: self.weights[values[1]])
        return [Chance(wear, self.wear, on=(0, 3)), Chance({0: 0.6, 1: 0.4}, self.arrive, on=(2,))]

    def wear(self, values, outcome):
        entry = (values[0] + 2) * 9 + values[1] * 3 + outcome
        return (where(outcome == 0, 0 * entry, lookup(self.moves, entry)), 0), {
            "cost": 0.3 * outcome
        }

    def arrive(self, queue, count):
        return (minimum(queue[0] + count, 3),), {"cost": 0.2 * queue[0]}

    def is_terminal(self, state):
        return state[0] == 3 if self.ends else False
