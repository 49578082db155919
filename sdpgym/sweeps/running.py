"""Doing one job, in the process that calls."""

import functools
import inspect
import json
import logging
import math
import os
import platform
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from sdpgym.agent.base import Agent
from sdpgym.agent.lookup import as_class, code_digest, find_agent, find_problem
from sdpgym.agent.sources import is_ours
from sdpgym.agent.training import Progress, Result
from sdpgym.envs.meter import METER
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.evaluation.episodes import play
from sdpgym.evaluation.judging import can_judge, is_quickly_solved, judgement
from sdpgym.evaluation.policies import Policy, declared
from sdpgym.evaluation.references import is_noiseless, is_reference
from sdpgym.evaluation.regret import Critic, exact_regret
from sdpgym.evaluation.trials import Trial, result_on
from sdpgym.model.problem import Problem
from sdpgym.sweeps.planning import reference_planner
from sdpgym.sweeps.records import Job, Mark, Record

_PACKAGES = "sdpgym gymnasium numpy scipy numba highspy torch stable-baselines3 sb3-contrib"
_FIRST_MARK = 1 / 32  # of the budget; each later one is at twice the last
_MOST_CURVE_STEPS = 50_000
_log = logging.getLogger("sdpgym")


def machine() -> str:
    """The hardware and the Python version."""
    cpu = Path("/proc/cpuinfo")
    lines = cpu.read_text().splitlines() if cpu.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor()
    return (
        f"{name}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"
    )


@functools.cache
def _versions() -> dict[str, str]:
    found = {}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def run(job: Job) -> Record:
    """Train and score the job's agent, and return the record. An error becomes its status."""
    try:
        record = _run(job)
    except TooLargeError as error:
        record = Record(job, "too large", str(error))
    except SdpgymError as error:
        record = Record(job, "failed", str(error))
    except Exception as error:
        traceback.print_exc()
        record = Record(job, "failed", f"{type(error).__name__}: {error}")
    return replace(record, machine=machine(), versions=_versions())


@functools.lru_cache(maxsize=1)
def _problem(name: str, parameters: str) -> Problem:
    return find_problem(name, json.loads(parameters))


@functools.lru_cache(maxsize=1)
def _solved(problem: Problem) -> Agent | None:
    """The reference planner, trained, if it has a value function by which to judge policies."""
    planner = reference_planner(problem)
    if not (planner and is_ours(planner) and issubclass(planner, Critic)):
        return None
    with suppress(TooLargeError):
        return solved if can_judge(problem, solved := planner(problem).learn()) else None
    return None


def _run(job: Job) -> Record:
    problem = _problem(job.problem, json.dumps(job.parameters))
    if problem.fingerprint != job.fingerprint:
        raise SdpgymError(
            f"{job.label} is another problem in this process than where the sweep began. "
            "Its files must be the same, and any random figures seeded."
        )
    found = find_agent(job.agent)
    if code_digest(job.agent) != job.code:
        raise SdpgymError(
            f"The module of {job.agent} is not the one with which the sweep began. "
            "Run the sweep again, with the same files on every worker."
        )
    kind, seeds = as_class(found), job.episode_seeds()
    is_planner = kind is not None and kind is reference_planner(problem)
    judged = not is_planner and (job.exact or is_quickly_solved(problem))
    critic = _solved(problem) if judged else None
    curve: list[Mark] = []
    with METER.measuring(
        range(int(seeds[0]), int(seeds[-1]) + 1) if len(seeds) else range(0)
    ) as usage:
        policy, result, processor_seconds = (
            _trained(kind, problem, job, critic, curve) if kind else _made(found, problem, job)
        )
    agent = declared(policy).agent
    if agent is None or agent.access != "model":  # steps that it did not report count too
        result = replace(result, env_steps=max(result.env_steps, usage.steps))
    record = Record(
        job,
        "done",
        access=agent.access if agent else None,
        options=json.loads(json.dumps(dict(agent.arguments), default=repr)) if agent else {},
        result=replace(result, history=()),
        is_reference=is_reference(problem, result),
        curve=curve,
        claimed=not (agent and is_ours(type(agent))),
        noiseless=is_noiseless(problem),
        test_episodes_seen=0 if agent and agent.access == "future" else len(usage.seeds),
        processor_seconds=processor_seconds,
    )
    if is_planner and can_judge(problem, policy):
        critic = policy
    worth_pairing_with = record.proves_reference and (critic or result.kind == "optimum")
    if not (job.episodes and (job.ranked or worth_pairing_with)):
        return record
    return _scored(record, problem, policy, critic)


def _scored(record: Record, problem: Problem, policy: Policy, critic: Agent | None) -> Record:
    """The record with the policy's scores, and with the critic's judgement if it needs one."""
    trial = Trial.on(problem, policy, record.job.episode_seeds())
    played = trial.evaluation
    scores = played.scores.tolist()
    record = replace(record, scores=scores, steps=played.steps, repairs=played.repairs)
    if critic is None or not trial.needs_judging:
        return record
    try:
        expected, controlled = judgement(policy, critic, played.seeds)
    except Exception as error:  # such as a table that lacks a state too rare to have been played
        _log.error("%s cannot be judged, so its gap is paired: %r", record.job.agent, error)
        return record
    if expected is not None:
        return replace(record, regret=problem.sign * (expected - (critic.result.value or 0)))
    return replace(record, controlled=[] if controlled is None else controlled.tolist())


def _trained(
    kind: type[Agent], problem: Problem, job: Job, critic: Agent | None, curve: list[Mark]
) -> tuple[Any, Result, float]:
    """An agent of a class, trained within the job's budget, and the processor time that it took.

    A learner's curve is added to.
    """
    agent: Any
    if kind.access == "future":  # it solves the scored episodes themselves
        agent = kind(problem, episodes=job.episodes)  # type: ignore[call-arg]
        if hasattr(agent, "seeds"):
            agent.seeds = job.episode_seeds()
    else:
        agent = kind(problem, seed=job.seed, **job.options)
    watcher = _Curve(job, agent, critic, curve) if job.curve and kind.access == "samples" else None
    began = time.process_time()
    result = agent.learn(**vars(job.budget), progress=watcher or False).result
    if watcher:
        watcher.mark()
    return agent, result, time.process_time() - began - (watcher.spent if watcher else 0)


def _made(make: Callable[..., Any], problem: Problem, job: Job) -> tuple[Any, Result, float]:
    """The policy that a user's function makes, its result, and the processor time that it took.

    The function is given the problem, and whichever of the seed and the limits it names.
    """
    offered = {"seed": job.seed} | {k: limit for k, limit in vars(job.budget).items() if limit}
    takes, began = inspect.signature(make).parameters, time.perf_counter()
    processor_began = time.process_time()
    if next(iter(takes), "obs").startswith("obs"):
        raise SdpgymError(f"{job.agent} must take the problem and return a policy, not be one.")
    anything = any(p.kind is p.VAR_KEYWORD for p in takes.values())
    policy = make(problem, **{k: v for k, v in offered.items() if anything or k in takes})
    seconds, agent = time.perf_counter() - began, declared(policy).agent
    if agent is None:
        steps = int(getattr(declared(policy).policy, "num_timesteps", 0))
        result = Result(None, "estimate", problem.sense, seconds, 0, steps, "returned")
    else:
        if not agent.trained:
            learner = agent.access == "samples"
            agent.learn(**vars(job.budget if learner else replace(job.budget, steps=None)))
        result = result_on(problem, agent)
        result = replace(result, seconds=max(result.seconds, seconds))
    return policy, result, time.process_time() - processor_began


class _Curve:
    """Scores a learner each time that its spending has doubled. That is not counted as training."""

    def __init__(self, job: Job, agent: Agent, critic: Agent | None, marks: list[Mark]) -> None:
        self._job, self._agent, self._critic, self._marks = job, agent, critic, marks
        self._due = _FIRST_MARK
        self.spent = 0.0
        """The processor seconds that scoring has taken."""

    def __call__(self, progress: Progress) -> None:
        if not self._agent.trained:  # one that cannot act in the midst of training
            return
        used = progress.seconds, self._agent.result.env_steps, progress.iterations
        limits = vars(self._job.budget).values()
        spent = max((a / b for a, b in zip(used, limits, strict=True) if b), default=0)
        if self._due <= spent < 1:
            self._due = 2 ** (math.floor(math.log2(spent)) + 1)
            self.mark()

    def mark(self) -> None:
        """Add the agent's present score to the curve."""
        agent, problem, critic = self._agent, self._agent.problem, self._critic
        began = time.process_time()
        if critic and (regret := exact_regret(agent, critic)) is not None:
            score = (critic.result.value or 0) + problem.sign * regret
        else:
            episodes = max(_MOST_CURVE_STEPS // min(problem.criterion.length, 1000), 2)
            score = play(problem, agent, self._job.episode_seeds()[:episodes]).mean
        self._marks.append(Mark(agent.result.env_steps, agent.result.seconds, score))
        self.spent += time.process_time() - began
