"""Search each learner's options, and write the best into the package.

There is a search for each kind of problem, and for a few problems that have options of their own.
Candidates are seeded draws from the grids below, after a first one that is stated. Each trains
once on each problem of its search, with a seed that no suite uses, and is scored on tuning
episodes. No test episode is played. Trials that benchmarks/results/tuning.json holds are not
repeated: delete it to start again.

    python benchmarks/tune_learners.py [SEARCH]...
"""

import json
import math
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


# The problem, its parameters, tuning episodes, env steps, candidates, and each learner's grid.
SEARCHES = [
    ("Hydrothermal", {}, 300, 300_000, 7, {"ppo": PPO | LONG}),
    ("Hydrothermal", {}, 300, 300_000, 7, {"ppo": NARROWED}),
    ("Hydrothermal", {}, 300, 120_000, 5, {"sac": SAC}),
    ("Tiger", {}, 20_000, 150_000, 7, {"ppo": PPO | PATIENT, "maskable-ppo": PPO | PATIENT}),
    ("Tiger", {}, 20_000, 150_000, 4, {"dqn": DQN}),
    ("Tiger", {"observation": "raw"}, 5000, 30_000, 4, {"recurrent-ppo": RECURRENT}),
    ("BowserFuel", {"instance": "small"}, 10_000, 150_000, 5, {"ppo": PPO, "maskable-ppo": PPO}),
    ("Cheese", {}, 2000, 100_000, 4, {"ppo": PPO, "maskable-ppo": PPO, "dqn": DQN}),
]

# For the kinds, every learner has the same effort: this many candidates, the first of which takes
# the first value of each list.
CANDIDATES = 4
ORDERED = {
    "ordered_actions": [True],
    "n_envs": [256],
    "n_steps": [16],
    "minibatches": [4],
    "n_epochs": [3, 2],
    "learning_rate": [5e-3, 3e-3],
    "gae_lambda": [0.8, 0.9, 0.7],
    "ent_coef": [0.01, 0.003, 0.02],
}
ORDERED_AVERAGE = ORDERED | {"ent_coef": [0.003, 0.01], "gamma": [0.98, 0.99]}
DQN_TOTAL = DQN | {"learning_rate": [3e-3, 1e-3], "target_update_interval": [8192, 2048]}
DQN_AVERAGE = {
    "learning_rate": [1e-2, 3e-3],
    "target_update_interval": [2048, 8192],
    "batch_size": [512, 256],
    "gamma": [0.9, 0.95],
}
GAUSSIAN = {
    "n_envs": [256],
    "n_steps": [24],
    "minibatches": [6],
    "ent_coef": [0.0],
    "learning_rate": [2e-3, 4e-3],
    "gae_lambda": [0.9, 0.7],
    "activation": ["tanh", "relu"],
    "log_std_init": [-0.5, -1],
}
# A kind keeps the problem's own discount, since it also serves problems that we have not seen.
SAC_KIND = SAC | {"learning_rate": [3e-3, 1e-3], "tau": [0.2, 0.05], "gamma": [None]}
SEASONS = [int(40 + 35 * math.sin(1.1 * period)) for period in range(24)]
SEASONAL = {"means": SEASONS, "fixed_cost": 200, "capacity": 400, "max_stock": 400}
# Each kind's problems, with their parameters and tuning episodes, and each learner's env steps
# and grid. A learner skips a problem to which it does not apply.
KINDS = {
    "amounts, total": (
        [("LotSizing", SEASONAL, 500), ("LotSizing", {}, 5000)],
        {
            "ppo": (300_000, ORDERED),
            "maskable-ppo": (300_000, ORDERED),
            "dqn": (150_000, DQN_TOTAL),
        },
    ),
    "amounts, average": (
        [("DualSourcing", {"lead_time": 4, "premium": 10}, 100), ("LostSales", {}, 100)],
        {
            "ppo": (300_000, ORDERED_AVERAGE),
            "maskable-ppo": (300_000, ORDERED_AVERAGE),
            "dqn": (150_000, DQN_AVERAGE),
        },
    ),
    "continuous actions": (
        [("HydrothermalCascade", {"reservoirs": 4, "instance_seed": 2}, 500)],
        {"ppo": (300_000, GAUSSIAN), "sac": (75_000, SAC_KIND)},
    ),
}


def candidates(first: dict, grid: dict[str, list], count: int) -> list[dict]:
    rng, found = np.random.default_rng(0), [first]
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


def stored(path: Path, search: str, learner: str) -> list[dict]:
    return read(path).get(search, {}).get(learner, [])


def read(path: Path) -> dict:
    return json.loads(path.read_text()) if path.exists() else {}


def store(path: Path, search: str, learner: str, value: list | dict) -> None:
    """Change one entry. The file is read anew, since other searches may be running."""
    document = read(path)
    document.setdefault(search, {})[learner] = value
    write_json(path, document)


def trials(
    search: str, problem: sdpgym.Problem, learner: str, tried: list[dict], steps: int, episodes: int
) -> list[dict]:
    """All the trials that are stored under the name `search`, once each of `tried` has one."""
    found = stored(TRIALS, search, learner)
    for options in tried:
        if options not in [one["options"] for one in found]:
            found.append(trial(problem, learner, options, steps, episodes))
            store(TRIALS, search, learner, found)
    print(search, learner, [f"{one['mean']:.5g}" for one in found], flush=True)
    return found


def search_kind(kind: str, cases: list[tuple], learner: str, steps: int, grid: dict) -> None:
    """Choose the candidate whose relative distances from each problem's best have the least sum."""
    tried = candidates({key: values[0] for key, values in grid.items()}, grid, CANDIDATES)
    distances = np.zeros(CANDIDATES)
    for number, (name, parameters, episodes) in enumerate(cases, 1):
        problem = sdpgym.problem(name, **parameters)
        if agent_class(learner).objection(problem) is None:
            found = trials(f"{kind} {number}: {name}", problem, learner, tried, steps, episodes)
            costs = problem.sign * np.array(
                [next(one["mean"] for one in found if one["options"] == own) for own in tried]
            )
            distances += (costs - costs.min()) / abs(costs.min())
    store(TUNED, kind, learner, tried[distances.argmin()])


def main(names: list[str]) -> None:
    for name, parameters, episodes, steps, count, grids in SEARCHES:
        if not names or name in names:
            problem = sdpgym.problem(name, **parameters)
            for learner, grid in grids.items():
                found = trials(name, problem, learner, candidates({}, grid, count), steps, episodes)
                best = min(found, key=lambda one: problem.sign * one["mean"])
                store(TUNED, name, learner, best["options"])
    for kind, (cases, learners) in KINDS.items():
        if not names or kind in names:
            for learner, (steps, grid) in learners.items():
                search_kind(kind, cases, learner, steps, grid)
    print(machine())


if __name__ == "__main__":
    main(sys.argv[1:])
