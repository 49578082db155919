"""Checking published results against new runs of the same jobs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sdpgym.errors import unknown
from sdpgym.model.columns import Array
from sdpgym.sweeps.entries import Suite
from sdpgym.sweeps.published import shipped_runs
from sdpgym.sweeps.records import Record

Verdict = Literal["same", "within noise", "differs", "failed"]
_ROUNDING = 1e-6
_CONFIDENCE = 0.99


@dataclass(frozen=True)
class Check:
    """One published run, beside the run that repeated it."""

    problem: str
    agent: str
    seed: int
    verdict: Verdict
    published: float | None
    """The mean score, or for a run that played no episodes, the value that training found."""
    recomputed: float | None
    message: str | None = None

    @property
    def passed(self) -> bool:
        """Whether the new run bears the published one out."""
        return self.verdict in ("same", "within noise")

    def __str__(self) -> str:
        title = f"{self.problem}: {self.agent}, seed {self.seed}: {self.verdict}."
        return f"{title} {self.message}" if self.message else title


def selection(suite: Suite, agents: Sequence[str] | None, seeds: int | None) -> list[Record]:
    """The published runs on a suite's entries.

    Args:
        suite: With all its entries, or some.
        agents: Only the runs of these, each of which must have one. None stands for all.
        seeds: Only the runs with so many of the first training seeds.
    """
    labels, runs = {entry.label for entry in suite.entries}, shipped_runs(suite.name)
    if not (found := [record for record in runs if record.job.label in labels]):
        raise unknown("published entry", min(labels), {record.job.label for record in runs})
    known = {record.job.agent for record in found}
    for name in set(agents or ()) - known:
        raise unknown("published agent", name, known)
    return [
        record
        for record in found
        if record.job.agent in (agents or known) and (seeds is None or record.job.seed < seeds)
    ]


def compared(published: Record, repeated: Record) -> Check:
    """The verdict on a published run.

    With the same processor and packages, every figure must be the same up to rounding. With others,
    training that draws at random can take another path, and is held to the published seeds' spread.
    """
    job, before, after = published.job, _headline(published), _headline(repeated)

    def check(verdict: Verdict, message: str | None = None) -> Check:
        return Check(job.label, job.agent, job.seed, verdict, before, after, message)

    if repeated.status != "done":
        return check("failed", repeated.message)
    figures, again = _figures(published), _figures(repeated)
    scale = max(abs(before or 0.0), abs(figures["value"]).sum())
    changed = [name for name in figures if not _close(figures[name], again[name], scale)]
    if not changed:
        return check("same")
    message = f"It has other {', '.join(changed)}: {before:,.8g} has become {after or 0:,.8g}."
    if (published.machine, published.versions) == (repeated.machine, repeated.versions):
        return check("differs", message)
    message += " The processor or the packages are not those of the published run."
    return check("within noise" if _is_another_seed(published, after) else "differs", message)


def _headline(record: Record) -> float | None:
    if record.scores:
        return float(np.mean(record.scores))
    return record.result.value if record.result else None


def _figures(record: Record) -> dict[str, Array]:
    """All that a row's figures are worked out from, but for the time."""
    result = record.result
    single = {"value": result.value if result else None, "regret": record.regret}
    return {
        **{name: np.array([] if x is None else [x]) for name, x in single.items()},
        "scores": np.array(record.scores),
        "controlled scores": np.array(record.controlled),
    }


def _close(first: Array, second: Array, scale: float) -> bool:
    return first.shape == second.shape and np.allclose(first, second, _ROUNDING, _ROUNDING * scale)


def _is_another_seed(published: Record, mean: float | None) -> bool:
    """Whether a mean lies in the prediction interval of the row's published seeds."""
    from scipy.special import stdtrit

    job = published.job
    means = np.array(
        [
            np.mean(record.scores)
            for record in shipped_runs(str(job.suite))
            if (record.job.fingerprint, record.job.agent) == (job.fingerprint, job.agent)
            if record.job.ranked
        ]
    )
    if mean is None or (count := len(means)) < 2:
        return False
    spread = means.std(ddof=1) * (1 + 1 / count) ** 0.5
    return bool(abs(mean - means.mean()) <= stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * spread)
