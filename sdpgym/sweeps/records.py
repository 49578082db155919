"""A job, and the file that stores what came of it."""

import hashlib
import json
import logging
import re
import shlex
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter

from sdpgym.agent.training import Result
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.formats.documents import Number, check_version, read_json, shaped, write_json
from sdpgym.formats.files import PathLike
from sdpgym.formats.limits import LARGEST
from sdpgym.model.columns import Array
from sdpgym.model.problem import Sense
from sdpgym.sweeps.entries import Budget, EpisodeList, Rung, label_of
from sdpgym.sweeps.suites import RELEASED_AGENTS

FORMAT = "sdpgym-result"
VERSION = 3
_ENDING = ".result.json.gz"
_log = logging.getLogger("sdpgym")
Status = Literal["done", "failed", "timed out", "too large"]


@dataclass(frozen=True)
class Job:
    """Train one agent with one seed, and score it on the first episodes of a list."""

    problem: str
    parameters: dict[str, Any]
    fingerprint: str
    sense: Sense
    agent: str
    seed: int
    budget: Budget
    episodes: int
    suite: str | None = None
    exact: bool = False
    curve: bool = False
    code: str = ""
    """A digest of the module of a user's agent, so that editing it makes a new job."""
    episode_list: EpisodeList = "v1"
    """Which episodes it plays. Version 1 of the format knew no others, and so lacks this."""
    ranked: bool = True
    """False for a planner that runs only to give the reference, and scores to be paired with."""
    title: str | None = None
    """The entry's short name in its suite, if it has one."""
    rung: Rung | None = None
    options: dict[str, Any] = field(default_factory=dict)
    """The agent's options, where the suite sets any."""

    @property
    def runs_users_code(self) -> bool:
        """Whether the agent or the problem may come from a module that is not ours."""
        return bool(self.code) or ":" in self.problem

    def episode_seeds(self) -> Array:
        """The env seeds of its episodes."""
        return episode_seeds(self.episode_list, 0, self.episodes)

    @property
    def label(self) -> str:
        """The title, or else the problem with its parameters."""
        return self.title or label_of(self.problem, self.parameters)

    @property
    def command(self) -> str:
        """For a published job, the command that runs it again and compares the two results."""
        selection = ["--suite", str(self.suite), "--only", self.label, "--agents", self.agent]
        return shlex.join(["sdpgym", "verify", *selection])

    @property
    def key(self) -> str:
        """A digest that is the same for jobs that are to give the same result, on any machine."""
        limits = [float(limit or 0) for limit in vars(self.budget).values()]
        facts = [self.fingerprint, self.agent, self.seed, limits, self.episodes, self.code]
        facts += [self.episode_list] * (self.episode_list != "v1")  # released keys still hold
        facts += sorted(self.options.items())
        facts += ["reference"] * bool(self.episodes and not self.ranked)
        return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:12]

    def path(self, folder: PathLike) -> Path:
        """The file in which its record is stored, under a results folder."""
        words = (
            re.sub(r"[^A-Za-z0-9]+", "-", w)[-40:].strip("-") for w in (self.label, self.agent)
        )
        return Path(folder, "runs", "_".join([*words, str(self.seed), self.key]) + _ENDING)


@dataclass(frozen=True)
class Mark:
    """A learner's score at some point of its training."""

    steps: int
    seconds: Number
    score: Number


@dataclass(frozen=True)
class Record:
    """What came of a job. Values are in the problem's sense."""

    job: Job
    status: Status
    message: str | None = None
    access: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    result: Result | None = None
    is_reference: bool = False
    """Whether the result's value is an optimum or a bound for the scores."""
    scores: list[Number] = field(default_factory=list)
    steps: Annotated[int, Field(ge=0)] = 0
    repairs: Annotated[int, Field(ge=0)] = 0
    regret: Number | None = None
    """How much worse than the optimum the policy is, where that was worked out exactly."""
    curve: list[Mark] = field(default_factory=list)
    machine: str = ""
    versions: dict[str, str] = field(default_factory=dict)
    claimed: bool = False
    """Whether the result's value is the word of an agent that is not one of sdpgym's."""
    noiseless: bool = False
    """Whether the problem has no randomness."""
    test_episodes_seen: Annotated[int, Field(ge=0)] = 0
    """How many of the scored episodes the agent's envs played in training."""
    sources: dict[str, str] | None = None
    """A digest of each of the user's modules and data files that the run read, if that is known."""
    controlled: list[Number] = field(default_factory=list)
    """Where the regret is not exact, the first episodes' scores under a control variate."""
    processor_seconds: Number | None = None
    """The processor time of training, summed over the threads of the job's process."""
    published: bool = False
    """Whether it ships with sdpgym. No file can say so: it is set when a shipped one is read."""

    @property
    def proves_reference(self) -> bool:
        """Whether its value is an optimum or a bound from one of sdpgym's own planners."""
        return self.is_reference and not self.claimed

    def same_sources(self, other: "Record") -> bool:
        """Whether no module or file that both runs read was different for the two."""
        own, theirs = self.sources or {}, other.sources or {}
        return all(own[name] == theirs[name] for name in own.keys() & theirs.keys())


JOB, RECORD = TypeAdapter(Job), TypeAdapter(Record)


def write_record(folder: PathLike, record: Record) -> None:
    """Store a record, whole or not at all."""
    stored = {"format": FORMAT, "version": VERSION, **as_stored(record)}
    write_json(record.job.path(folder), stored, None)


def as_stored(record: Record) -> dict[str, Any]:
    """A record as the plain values that a file holds."""
    return {key: value for key, value in asdict(record).items() if key != "published"}


def read_record(path: PathLike) -> Record:
    """A stored record, of any version of the format."""
    stored = read_json(path)
    version = stored.get("version") if isinstance(stored, dict) else None
    check_version(stored, FORMAT, version if version in (1, 2) else VERSION, path)
    record = replace(shaped(stored, RECORD, path), published=False)
    if version == 1:
        record = replace(record, claimed=record.job.agent not in RELEASED_AGENTS)
    if not record.job.episodes:  # how versions 1 and 2 mark a run for the reference alone
        record = replace(record, job=replace(record.job, ranked=False))
    return sound(record, path)


def sound(record: Record, path: object) -> Record:
    """The record, unless its figures cannot be those of a run."""
    figures = [*vars(record.job.budget).values(), record.job.episodes, record.steps, record.repairs]
    if result := record.result:
        figures += [result.value, result.seconds, result.env_steps]
    if not all(abs(figure or 0) <= LARGEST for figure in figures):
        raise SdpgymError(f"{path} is damaged: a figure is out of all range.")
    if record.status == "done" and record.job.ranked and not record.scores:
        raise SdpgymError(f"{path} is damaged: it has no scores.")
    if not len(record.controlled) <= len(record.scores) <= record.job.episodes:
        raise SdpgymError(f"{path} is damaged: it has more scores than episodes.")
    return record


def read_records(folders: Iterable[PathLike]) -> list[Record]:
    """The records in and below some folders.

    Of those for one job, the first done is kept, unless they ran different versions of its sources.
    """
    found: dict[str, list[Record]] = {}
    for folder in folders:
        if not (paths := sorted(Path(folder).expanduser().rglob(f"[!.]*{_ENDING}"))):
            raise SdpgymError(f"{folder} holds no results. Make some with sdpgym bench --out.")
        for record in map(read_record, paths):
            held = found.setdefault(record.job.key, [])
            done = [other for other in held if other.status == "done"]
            twin = next((other for other in done if other.same_sources(record)), None)
            if not done or (record.status == "done" and twin is None):
                held[:] = [*done, record]
            elif twin and record.status == "done" and record.scores != twin.scores:
                _log.warning(
                    "%s repeats a run with other scores, and is left out.", record.job.path(folder)
                )
    return [record for held in found.values() for record in held]
