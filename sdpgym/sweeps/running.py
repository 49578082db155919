"""Doing one job, in the process that calls."""

import functools
import inspect
import json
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
from sdpgym.agent.lookup import as_class, find_agent, find_problem
from sdpgym.agent.registry import strongest_planner
from sdpgym.agent.training import Progress, Result
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.evaluation.comparison import Trial, best_reference
from sdpgym.evaluation.episodes import evaluate
from sdpgym.evaluation.regret import exact_regret
from sdpgym.model.problem import Problem
from sdpgym.sweeps.records import Job, Mark, Record

_PACKAGES = "sdpgym gymnasium numpy scipy numba highspy torch stable-baselines3 sb3-contrib"
_FIRST_MARK = 1 / 32  # of the budget; each later one is at twice the last
_MOST_CURVE_STEPS = 50_000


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
    """The job's record. Whatever goes wrong becomes part of it."""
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
    planner = strongest_planner(problem)
    return planner(problem).learn() if planner else None


def _run(job: Job) -> Record:
    problem = _problem(job.problem, json.dumps(job.parameters))
    if problem.fingerprint != job.fingerprint:
        raise SdpgymError(
            f"{job.label} is another problem in this process than where the sweep began. "
            "Its files must be the same, and any random figures seeded."
        )
    critic = _solved(problem) if job.exact else None
    found, curve = find_agent(job.agent), []  # type: ignore[var-annotated]
    if kind := as_class(found):
        # One that sees the future solves the test episodes themselves.
        options = {"episodes": job.episodes} if kind.access == "future" else {"seed": job.seed}
        policy: Any = kind(problem, **options)
        watcher = (
            _Curve(job, policy, critic, curve) if job.curve and kind.access == "samples" else None
        )
        result = policy.learn(**vars(job.budget), progress=watcher or False).result
        if watcher:
            watcher.mark()
    else:
        policy, result = _made(found, problem, job)
    own = isinstance(policy, Agent)
    record = Record(
        job,
        "done",
        access=policy.access if own else None,
        options=json.loads(json.dumps(dict(policy.arguments), default=repr)) if own else {},
        result=replace(result, history=()),
        is_reference=best_reference(problem, [result]) is not None,
        curve=curve,
    )
    if not job.episodes:
        return record
    played = Trial.of(problem, policy, job.episodes, seed=0).evaluation
    regret = exact_regret(policy, critic) if critic and record.access != "future" else None
    scores = played.scores.tolist()
    return replace(record, scores=scores, steps=played.steps, repairs=played.repairs, regret=regret)


def _made(make: Callable[..., Any], problem: Problem, job: Job) -> tuple[Any, Result]:
    """A user's function is given the problem, and whichever of the seed and limits it names."""
    offered = {"seed": job.seed} | {k: limit for k, limit in vars(job.budget).items() if limit}
    takes, began = inspect.signature(make).parameters, time.perf_counter()
    if next(iter(takes), "obs").startswith("obs"):
        raise SdpgymError(f"{job.agent} must take the problem and return a policy, not be one.")
    anything = any(p.kind is p.VAR_KEYWORD for p in takes.values())
    policy = make(problem, **{k: v for k, v in offered.items() if anything or k in takes})
    if not isinstance(policy, Agent):
        seconds, steps = time.perf_counter() - began, int(getattr(policy, "num_timesteps", 0))
        return policy, Result(None, "estimate", problem.sense, seconds, 0, steps, "returned")
    if not policy.trained:
        learner = policy.access == "samples"
        policy.learn(**vars(job.budget if learner else replace(job.budget, steps=None)))
    if policy.problem.fingerprint != problem.fingerprint:  # its value is another problem's
        return policy, replace(policy.result, value=None, kind="estimate")
    return policy, policy.result


class _Curve:
    """Scores a learner each time that its spending has doubled. That is not counted as training."""

    def __init__(self, job: Job, agent: Agent, critic: Agent | None, marks: list[Mark]) -> None:
        self._job, self._agent, self._critic, self._marks = job, agent, critic, marks
        self._due = _FIRST_MARK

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
        agent, problem, critic = self._agent, self._agent.problem, self._critic
        if critic and (regret := exact_regret(agent, critic)) is not None:
            score = (critic.result.value or 0) + problem.sign * regret
        else:
            episodes = max(_MOST_CURVE_STEPS // min(problem.criterion.length, 1000), 2)
            score = evaluate(problem, agent, min(episodes, self._job.episodes)).mean
        self._marks.append(Mark(agent.result.env_steps, agent.result.seconds, score))
