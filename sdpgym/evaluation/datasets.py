"""A policy's episodes as a Minari dataset, for offline RL and imitation."""

import warnings
from typing import Any

import gymnasium
import numpy as np

from sdpgym import problems
from sdpgym.checking import PositiveCount, Seed, check
from sdpgym.envs.registration import env_id, make
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.episodes import rollout
from sdpgym.evaluation.players import Player
from sdpgym.evaluation.policies import Policy
from sdpgym.model.problem import Problem
from sdpgym.problems import as_problem


def write_dataset(
    problem: Problem | str, policy: Policy, dataset_id: str, episodes: int = 1000, seed: int = 0
) -> Any:
    """Store training episodes of a policy in Minari's folder, and return the dataset.

    Args:
        problem: A problem, its env, a catalogue name or a model file.
        policy: As `evaluate` takes it.
        dataset_id: Minari's name for the dataset, of the form "lot-sizing/dp-v0".
        episodes: How many to store. No test episode is among them.
        seed: Chooses the episodes.
    """
    try:
        import minari
        from minari.data_collector import EpisodeBuffer
    except ImportError:
        raise SdpgymError("A dataset needs Minari. Install sdpgym with its minari extra.") from None
    found, count = as_problem(problem), check("episodes", episodes, PositiveCount)
    player = Player(found, policy)
    policy = player.declared.policy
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
    try:
        with warnings.catch_warnings(action="ignore"):  # about an author, and such
            return minari.create_dataset_from_buffers(
                check("dataset_id", dataset_id, str),
                buffers,
                env=None if own else env,
                algorithm_name=getattr(policy, "name", type(policy).__name__),
                description=f"{count} training episodes of {found!r}.",
                requirements=["sdpgym"],
                **spaces,
            )
    except (ValueError, TypeError, OSError) as error:
        raise SdpgymError(f"Minari cannot store {dataset_id!r}: {error}") from None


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
