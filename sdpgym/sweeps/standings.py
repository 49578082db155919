"""Records as leaderboards. Nothing is built or imported, so any machine's records can be ranked."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdpgym.envs.streams import episode_seeds
from sdpgym.evaluation.comparison import Comparison, Trial, tightest
from sdpgym.evaluation.episodes import Evaluation
from sdpgym.evaluation.rows import Row
from sdpgym.evaluation.statistics import interval
from sdpgym.sweeps.records import Record


@dataclass(frozen=True, eq=False)
class Standing:
    """One problem's records, by the name of their row."""

    comparison: Comparison
    records: dict[str, list[Record]]
    rows: list[Row]


def standings(records: Iterable[Record]) -> list[Standing]:
    """A standing for each distinct problem, whatever it was called on each machine."""
    problems: dict[str, list[Record]] = {}
    for record in records:
        problems.setdefault(record.job.fingerprint, []).append(record)
    labels = Counter(own[0].job.label for own in problems.values())
    return [
        _standing(own, own[0].job.label + f" ({key[:6]})" * (labels[own[0].job.label] > 1))
        for key, own in problems.items()
        if any(record.job.episodes for record in own)
    ]


def _standing(records: Sequence[Record], label: str) -> Standing:
    sense, named = records[0].job.sense, _named([r for r in records if r.job.episodes])
    done = {name: [r for r in own if r.status == "done"] for name, own in named.items()}
    trials = {name: _trials(own) for name, own in done.items() if own}
    reference = tightest(r.result for r in records if r.is_reference and r.result)
    comparison = Comparison(sense, label, trials, reference)
    rows = [
        *comparison.rows,
        *(Row(problem=label, agent=n, sense=sense) for n in done if not done[n]),
    ]
    value, kind = (reference.value, reference.kind) if reference else (None, None)
    rows = [replace(row, reference=value, reference_kind=kind) for row in rows]
    return Standing(comparison, named, [_completed(row, named[row.agent]) for row in rows])


def _named(records: Sequence[Record]) -> dict[str, list[Record]]:
    """Runs of an agent are pooled only if they differ in nothing but the seed."""
    groups: dict[tuple[str, str], list[Record]] = {}
    for record in sorted(records, key=lambda record: record.job.seed):
        job = record.job
        how = f"{job.budget}, {job.episodes:,} episodes" + f", code {job.code}" * bool(job.code)
        groups.setdefault((job.agent, how), []).append(record)
    counts = Counter(agent for agent, _ in groups)
    return {agent + f" ({how})" * (counts[agent] > 1): own for (agent, how), own in groups.items()}


def _trials(records: Sequence[Record]) -> list[Trial]:
    shared = min(len(record.scores) for record in records)
    seeds = episode_seeds("test", 0, shared)
    return [
        Trial(
            Evaluation(r.job.sense, np.array(r.scores[:shared]), seeds, {}, r.steps, r.repairs),
            r.access,
            r.result,
        )
        for r in records
    ]


def _completed(row: Row, records: Sequence[Record]) -> Row:
    """The row with what only the records know: exact gaps, and failures."""
    regrets = [record.regret for record in records if record.status == "done"]
    if regrets and None not in regrets and row.reference:
        mean, ci = interval(np.array(regrets) / abs(row.reference))
        row = replace(row, exact_gap=mean, exact_gap_ci=ci if len(regrets) > 1 else None)
    if not (lost := [record for record in records if record.status != "done"]):
        return row
    share = f"{len(lost)} of {len(records)} seeds " if regrets else ""
    return replace(row, status=share + lost[0].status, message=lost[0].message)
