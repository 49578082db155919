"""Search each learner's options on each family, and write the best into the package.

Candidates are the defaults and seeded draws from the grids below. Each trains once, with a seed
that no suite uses, and is scored on tuning episodes. No test episode is played. Trials that
benchmarks/results/tuning.json holds are not repeated: delete it to start again.

    python benchmarks/tune_learners.py [PROBLEM]...
"""

import json
import sys
from pathlib import Path

import numpy as np

import sdpgym
from sdpgym.agent.registry import agent_class
from sdpgym.envs.streams import episode_seeds
from sdpgym.evaluation.episodes import play
from sdpgym.formats.documents import write_json
from sdpgym.sweeps.running import machine

ROOT = Path(__file__).parents[1]
TRIALS = ROOT / "benchmarks/results/tuning.json"
TUNED = ROOT / "agents/sdpgym_agents/rl/tuned.json"
SEED = 1000

PPO = {
    "learning_rate": [3e-3, 1e-2, 2e-2],
    "ent_coef": [0.0, 0.01, 0.03],
    "gae_lambda": [0.5, 0.8, 0.95],
    "activation": ["relu", "tanh"],
}
DQN = {
    "learning_rate": [1e-3, 3e-3, 1e-2],
    "target_update_interval": [512, 2048, 8192],
    "batch_size": [256, 512],
}
SAC = {
    "learning_rate": [1e-3, 3e-3],
    "initial_ent_coef": [0.001, 0.01],
    "tau": [0.05, 0.2],
    "gamma": [0.9, 0.97, None],
}
RECURRENT = {"learning_rate": [1e-2, 3e-2], "ent_coef": [0.01, 0.05], "n_envs": [256, 512]}
AVERAGE = {"gamma": [0.9, 0.95]}
LONG = {
    "learning_rate": [1e-3, 3e-3],
    "ent_coef": [0.0],
    "n_envs": [64],
    "n_steps": [120],
    "minibatches": [4, 8],
    "log_std_init": [-2, -1.5, -1],
    "gamma": [0.97, None],
}
# Around the best of the first search, which was still far from the bound.
NARROWED = LONG | {
    "learning_rate": [1e-3, 2e-3],
    "gae_lambda": [0.9, 0.95, 0.98],
    "activation": ["tanh"],
    "log_std_init": [-1, -0.5],
    "n_epochs": [4, 8],
    "gamma": [None],
}
# Listening looks bad until a door is chosen well, so a policy must stay undecided for a while.
PATIENT = {"ent_coef": [0.01, 0.03, 0.1], "gae_lambda": [0.0, 0.5, 0.9]}


def discrete(**extra: list) -> dict[str, dict]:
    return {"ppo": PPO | extra, "maskable-ppo": PPO | extra, "dqn": DQN | extra}


# The problem, its parameters, tuning episodes, env steps, candidates, and each learner's grid.
SEARCHES = [
    ("Hydrothermal", {}, 300, 300_000, 7, {"ppo": PPO | LONG}),
    ("Hydrothermal", {}, 300, 300_000, 7, {"ppo": NARROWED}),
    ("Hydrothermal", {}, 300, 120_000, 5, {"sac": SAC}),
    ("Tiger", {}, 20_000, 150_000, 7, {"ppo": PPO | PATIENT, "maskable-ppo": PPO | PATIENT}),
    ("Tiger", {}, 20_000, 150_000, 4, {"dqn": DQN}),
    ("Tiger", {"observation": "raw"}, 5000, 30_000, 4, {"recurrent-ppo": RECURRENT}),
    ("LotSizing", {}, 10_000, 200_000, 5, discrete()),
    ("LostSales", {}, 100, 250_000, 5, discrete(**AVERAGE)),
    ("BowserFuel", {"instance": "small"}, 10_000, 150_000, 5, {"ppo": PPO, "maskable-ppo": PPO}),
    ("Cheese", {}, 2000, 100_000, 4, discrete()),
]


def candidates(grid: dict[str, list], count: int) -> list[dict]:
    rng, found = np.random.default_rng(0), [{}]
    while len(found) < count:
        drawn = {key: values[rng.integers(len(values))] for key, values in grid.items()}
        if drawn not in found:
            found.append(drawn)
    return found


def trial(problem: sdpgym.Problem, learner: str, options: dict, steps: int, episodes: int) -> dict:
    kind = agent_class(learner)
    # Every tuned option is given, so that what an earlier search found plays no part.
    agent = kind(problem, **kind.untuned | options | {"seed": SEED}).learn(steps=steps)
    score = play(problem, agent, episode_seeds("tuning", SEED, episodes))
    return {"options": options, "steps": steps, "mean": score.mean, "ci": score.ci}


def main(names: list[str]) -> None:
    record = json.loads(TRIALS.read_text()) if TRIALS.exists() else {}
    tuned = json.loads(TUNED.read_text())
    for name, parameters, episodes, steps, count, grids in SEARCHES:
        if names and name not in names:
            continue
        problem = sdpgym.problem(name, **parameters)
        for learner, grid in grids.items():
            trials = record.setdefault(name, {}).setdefault(learner, [])
            for options in candidates(grid, count):
                if options not in [one["options"] for one in trials]:
                    trials.append(trial(problem, learner, options, steps, episodes))
                    write_json(TRIALS, record)
            best = min(trials, key=lambda one: problem.sign * one["mean"])
            tuned.setdefault(name, {})[learner] = best["options"]
            write_json(TUNED, tuned)
            print(name, learner, [f"{one['mean']:.5g}" for one in trials], best["options"])
    print(machine())


if __name__ == "__main__":
    main(sys.argv[1:])
