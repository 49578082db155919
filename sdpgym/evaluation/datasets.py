"""A policy's episodes as a Minari dataset, for offline RL and imitation."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gymnasium
import numpy as np

from sdpgym import problems
from sdpgym.agent import registry
from sdpgym.agent.sources import is_ours
from sdpgym.checking import PositiveCount, Seed, check
from sdpgym.envs.registration import env_id, make
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.episodes import rollout, scored_seeds
from sdpgym.evaluation.players import Player
from sdpgym.evaluation.policies import Policy, declared
from sdpgym.evaluation.trials import trained_for
from sdpgym.model.problem import Problem
from sdpgym.problems import as_problem

_REFERENCE_EPISODES = 1000
_PLANNING_SECONDS = 60


def write_dataset(
    problem: Problem | str,
    policy: Policy,
    dataset_id: str,
    episodes: int = 1000,
    seed: int = 0,
    expert: Policy | None = None,
) -> Any:
    """Store training episodes of a policy in Minari's folder, and return the dataset.

    `minari.get_normalized_score` gives 0 for the `random` agent's mean return on test episodes,
    and 1 for the expert's. As everywhere in Minari, a return is the plain sum of the rewards.

    Args:
        problem: A problem, its env, a catalogue name or a model file.
        policy: As `evaluate` takes it.
        dataset_id: Minari's name for the dataset, of the form "lot-sizing/dp-v0".
        episodes: How many to store. No test episode is among them.
        seed: Chooses the episodes.
        expert: By default, `policy` if it is a planner for this problem. Otherwise the strongest
            planner is trained for at most a minute, and unless that proves the optimum, the better
            of it and `policy` serves. The dataset's description names the expert.
    """
    try:
        import minari
        from minari.data_collector import EpisodeBuffer
    except ImportError:
        raise SdpgymError("A dataset needs Minari. Install sdpgym with its minari extra.") from None
    found, count = as_problem(problem), check("episodes", episodes, PositiveCount)
    player = Player(found, policy)
    seeds = episode_seeds("training", check("seed", seed, Seed), count)
    own = not problems.in_catalogue(found)  # and so there is no id to make it again by
    env = make(found) if own else gymnasium.make(env_id(found.name), **found.parameters)
    buffers = [
        EpisodeBuffer(id=number, seed=int(seeds[number]), **steps)
        for number, steps in enumerate(_episodes(player, seeds, env.action_space))
    ]
    spaces: dict[str, Any] = {
        "action_space": env.action_space,
        "observation_space": env.observation_space,
    }
    with _storing(check("dataset_id", dataset_id, str)):  # before the time that planning takes
        minari.dataset.minari_dataset.parse_dataset_id(dataset_id)
        if minari.storage.get_dataset_path(dataset_id).exists():
            raise ValueError("it already exists. Delete it, or raise the version in its name.")
    best, named = _expert_return(found, policy, expert)
    references = {
        "ref_min_score": _mean_return(found, registry.agent_class("random")(found)),
        "ref_max_score": best,
        "num_episodes_average_score": _REFERENCE_EPISODES,
    }
    with _storing(dataset_id):
        dataset = minari.create_dataset_from_buffers(
            dataset_id,
            buffers,
            env=None if own else env,
            algorithm_name=_name(policy),
            description=f"{count} training episodes of {found!r}. A normalised score of 0 is that "
            f"of random, and 1 that of {named}.",
            requirements=["sdpgym"],
            **spaces,
        )
        dataset.storage.update_metadata(references)
    return dataset


@contextmanager
def _storing(dataset_id: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about an author, and such
            yield
    except (ValueError, TypeError, OSError) as error:
        raise SdpgymError(f"Minari cannot store {dataset_id!r}: {error}") from None


def _name(policy: Policy) -> str:
    own = declared(policy).policy
    return str(getattr(own, "name", type(own).__name__))


def _expert_return(problem: Problem, policy: Policy, expert: Policy | None) -> tuple[float, str]:
    """The mean return that is normalised to 1, and whose it is."""
    agent = declared(policy).agent
    if expert is not None or (agent and agent.strength and trained_for(problem, agent)):
        candidates = [policy if expert is None else expert]
    else:
        candidates = [policy]
        if kind := registry.strongest_planner(problem):
            with suppress(SdpgymError):  # such as a problem that is too large for it
                candidates.append(kind(problem).learn(seconds=_PLANNING_SECONDS))
    for candidate in candidates:
        if (optimum := _optimum(problem, candidate)) is not None:
            # Only then is the criterion's value the plain sum of the rewards.
            plain = problem.horizon and problem.criterion.discount == 1
            mean = -problem.sign * optimum if plain else _mean_return(problem, candidate)
            return mean, f"{_name(candidate)}, which is optimal"
    return max(
        (_mean_return(problem, one), f"{_name(one)}, not proven optimal") for one in candidates
    )


def _optimum(problem: Problem, policy: Policy) -> float | None:
    """The optimal value, if one of our planners has proved that this policy attains it."""
    agent = declared(policy).agent
    if not (agent and is_ours(type(agent)) and trained_for(problem, agent)):
        return None
    result = agent.result
    return result.value if result.kind == "optimum" and not result.risk_adjusted else None


def _mean_return(problem: Problem, policy: Policy) -> float:
    steps = rollout(Player(problem, policy), scored_seeds(_REFERENCE_EPISODES, 0))
    return float(sum(step.outcome.rewards.mean() for step in steps))


def _episodes(player: Player, seeds: Any, space: Any) -> list[dict[str, Any]]:
    problem = player.problem
    seen, steps, lengths = [], [], np.zeros(len(seeds), int)
    for period, playing, before, actions, outcome, batch in rollout(player, seeds):
        seen += [problem.observe(0, before)] if period == 0 else []
        seen.append(batch.observe())
        played = np.asarray(actions).clip(-1, 1) if problem.continuous else np.asarray(actions)
        steps.append((played.astype(space.dtype), outcome.rewards, *outcome[-2:]))
        lengths += playing
    columns = [np.array(column) for column in zip(*steps, strict=True)]
    names, observations = ("actions", "rewards", "terminations", "truncations"), np.array(seen)
    return [
        {name: column[:length, row] for name, column in zip(names, columns, strict=True)}
        | {"observations": observations[: length + 1, row], "infos": {}}
        for row, length in enumerate(lengths)
    ]
