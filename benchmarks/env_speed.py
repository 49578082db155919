"""Env steps a second, beside CartPole-v1's in the same run.

Actions are drawn beforehand from the whole action space, so repairs and resets are timed too.
The envs take turns, and each figure is the median of its rounds.
"""

import time
from collections.abc import Callable

import gymnasium
import numpy as np

from common import print_table
from sdpgym.envs.registration import env_id
from sdpgym.model.graph.stepping import CompiledStep

ROUNDS = 9
BASELINE = "CartPole-v1"
NAMES = (
    "LotSizing",
    "LostSales",
    "BowserFuel",
    "BowserLocation",
    "Hydrothermal",
    "HydrothermalCascade",
    "Cheese",
    "Tiger",
)


def single(name: str, steps: int = 2000) -> Callable[[], float]:
    env = gymnasium.make(name)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def measure() -> float:
        began = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps / (time.perf_counter() - began)

    return measure


def vector(name: str, steps: int = 42, size: int = 1024) -> Callable[[], float]:
    envs = gymnasium.make_vec(name, num_envs=size)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(steps)]

    def measure() -> float:
        restarts = 0  # a step that only restarts an env is not counted
        began = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = envs.step(action)
            restarts += (terminated | truncated).sum()
        return (steps * size - restarts) / (time.perf_counter() - began)

    return measure


def measured(timers: dict[str, Callable[[], float]]) -> dict[str, list[str]]:
    """Each env's rate, and its ratio to CartPole's just before."""
    pairs = {name: [] for name in timers}
    for _ in range(ROUNDS):
        for name, timer in timers.items():
            baseline, rate = timers[BASELINE](), timer()
            pairs[name].append((rate, rate / baseline))
    medians = {name: np.median(found, axis=0) for name, found in pairs.items()}
    return {name: [f"{rate:,.0f}", f"{ratio:.2f}"] for name, (rate, ratio) in medians.items()}


def main() -> None:
    CompiledStep.patience = 0  # as in any run that is long, or that finds the step cached
    ids = {BASELINE: BASELINE} | {name: env_id(name) for name in NAMES}
    modes = [measured({name: timer(ids[name]) for name in ids}) for timer in (single, vector)]
    rows = ([name, *modes[0][name], *modes[1][name]] for name in ids)
    print_table(["env", "single", "ratio", "1,024 envs", "ratio"], rows)


if __name__ == "__main__":
    main()
