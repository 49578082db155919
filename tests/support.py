"""Models and loops that several test modules use."""

import functools

import numpy as np
import pytest

import sdpgym


def refused(pattern):
    return pytest.raises(sdpgym.SdpgymError, match=pattern)


def rollout(env, policy, seed):
    """An episode's score, from nothing but `env.step` and the criterion's weights."""
    problem = env.unwrapped.problem
    observation, _ = env.reset(seed=seed)
    score, period, done = 0.0, 0, False
    while not done:
        observation, reward, terminated, truncated, _ = env.step(policy(observation))
        score -= problem.sign * reward * problem.criterion.weight(period)
        period, done = period + 1, terminated or truncated
    return score


def within_error(scores, value, errors=4):
    return abs(np.mean(scores) - value) <= errors * np.std(scores) / np.sqrt(len(scores)) + 1e-9


class RandomModel:
    """A seeded model in plain functions, with odds that depend on the state and the action."""

    def __init__(self, seed, states=5, ending=False):
        rng = np.random.default_rng(seed)
        self.size = states
        self.offered = [rng.permutation(4)[: rng.integers(1, 4)].tolist() for _ in range(states)]
        self.odds = rng.dirichlet(np.ones(states + ending), (states, 4))
        self.payoffs = rng.normal(size=(states, 4, states + ending))

    def build(self, criterion, sense="min"):
        def payoff(period, state, action, outcome):
            return self.payoffs[state, action, outcome] * (1 + period)

        return sdpgym.dynamic_program(
            initial_state=0,
            actions=lambda period, state: self.offered[state],
            noise=lambda period, state, action: dict(enumerate(self.odds[state, action])),
            transition=lambda period, state, action, to: to if to < self.size else None,
            criterion=criterion,
            **{"cost" if sense == "min" else "profit": payoff},
        )

    def brute_force(self, periods, discount, best):
        @functools.cache
        def value(period, state):
            if period == periods or state == self.size:
                return 0.0
            return best(
                sum(
                    odds
                    * (self.payoffs[state, a, to] * (1 + period) + discount * value(period + 1, to))
                    for to, odds in enumerate(self.odds[state, a])
                )
                for a in self.offered[state]
            )

        return value
