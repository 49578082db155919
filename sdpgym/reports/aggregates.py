"""Gaps across problems: interquartile means and performance profiles.

Each problem counts alike, and a problem's share is split evenly among its runs. Intervals come
from a bootstrap that, within each problem, draws both training seeds and episodes anew.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from sdpgym.evaluation.rows import Row
from sdpgym.model.columns import Array
from sdpgym.reports.contenders import Contender, counted_rows, precedence
from sdpgym.sweeps.standings import Standing

THRESHOLDS = np.geomspace(1e-3, 10, 81)
_RESAMPLES = 1000


class Aggregate(NamedTuple):
    """One agent, over the problems with a reference on which it was ranked."""

    agent: str
    access: str | None
    problems: list[str]
    iqm: Array
    """The interquartile mean of the gaps, and the two ends of its 95% interval."""
    profile: Array
    """Shape (3, thresholds): likewise, the share of runs whose gap is within each threshold."""
    marks: list[str]
    """Those of any of its rows."""
    published: bool = False

    @property
    def label(self) -> str:
        """The agent's name, which is marked if its rows are published."""
        return Contender(self.agent, self.published).label


def aggregates(standings: Iterable[Standing]) -> list[Aggregate]:
    """Each agent's aggregate. Those on the same problems come together, the best first."""
    counted: dict[Contender, dict[str, tuple[Standing, Row]]] = {}  # by the problem's fingerprint
    for standing in standings:
        for contender, row in counted_rows(standing).items():
            if row.gap is not None and not row.reference_beaten:
                key = standing.records[row.agent][0].job.fingerprint
                own, entry = counted.setdefault(contender, {}), (standing, row)
                own[key] = max(entry, own.get(key, entry), key=lambda one: precedence(*one))
    found = []
    for (agent, published), own in counted.items():
        rows = [row for _, row in own.values()]
        gaps = [standing.comparison.gaps(row.agent) for standing, row in own.values()]
        problems, marks = [r.problem for r in rows], sorted({m for r in rows for m in r.marks})
        iqm, profile = summarise(gaps)
        found.append(Aggregate(agent, rows[-1].access, problems, iqm, profile, marks, published))
    return sorted(found, key=lambda one: (-len(one.problems), one.problems, one.iqm[0]))


def summarise(tables: Sequence[Array], resamples: int = _RESAMPLES) -> tuple[Array, Array]:
    """The interquartile mean and the performance profile, each with its bootstrap interval.

    Args:
        tables: Each problem's gaps, of shape (training seeds, episodes).
        resamples: How many bootstrap samples to draw.
    """
    rng = np.random.default_rng(0)
    weights = np.concatenate([np.full(len(t), 1 / len(t) / len(tables)) for t in tables])
    runs = np.hstack([_resampled(table, resamples, rng) for table in tables])
    profiles = (runs[:, None, :] <= THRESHOLDS[:, None]) @ weights
    return _with_interval(interquartile_mean(runs, weights)), _with_interval(profiles)


def _resampled(table: Array, resamples: int, rng: np.random.Generator) -> Array:
    """Each run's mean, first as it is and then in each resample."""
    seeds, episodes = table.shape
    means = table.mean(axis=1)
    # A bootstrap of few seeds is too narrow, unless their spread is widened to Student's.
    wider = (
        stdtrit(seeds - 1, 0.975) / ndtri(0.975) * (seeds / (seeds - 1)) ** 0.5 if seeds > 1 else 1
    )
    rows = [means]
    for _ in range(resamples):
        counts = np.bincount(rng.integers(episodes, size=episodes), minlength=episodes)
        drawn = rng.integers(seeds, size=seeds)
        shift = (wider - 1) * (means[drawn].mean() - means.mean())
        rows.append((table @ counts / episodes)[drawn] + shift)
    return np.array(rows)


def interquartile_mean(values: Array, weights: Array) -> Array:
    """Along the last axis, the mean of the middle half by weight."""
    order = values.argsort(axis=-1)
    middle = np.diff(weights[order].cumsum(axis=-1).clip(0.25, 0.75), prepend=0.25)
    return np.asarray(2 * (np.take_along_axis(values, order, -1) * middle).sum(axis=-1))


def _with_interval(samples: Array) -> Array:
    return np.array([samples[0], *np.quantile(samples[1:], [0.025, 0.975], axis=0)])
