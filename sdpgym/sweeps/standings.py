"""Records as leaderboards. Nothing is built or imported, so any machine's records can be ranked."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdpgym.evaluation.comparison import Comparison, Trial
from sdpgym.evaluation.episodes import Evaluation
from sdpgym.evaluation.references import Reference, best_reference
from sdpgym.evaluation.rows import Row
from sdpgym.evaluation.statistics import interval
from sdpgym.sweeps.records import Record

_ALLOWANCE = 0.05  # a learner ends its round, and a planner its stage
_SECONDS_ALLOWED = 1.0


@dataclass(frozen=True, eq=False)
class Standing:
    """The leaderboard of one problem on one list of episodes."""

    comparison: Comparison
    records: dict[str, list[Record]]
    """By the name of their row."""
    rows: list[Row]


def standings(records: Iterable[Record]) -> list[Standing]:
    """A standing for each distinct problem, whatever it was called on each machine.

    Runs on different lists of episodes cannot be paired, so each list has a standing of its own.
    """
    problems: dict[str, list[Record]] = {}
    for record in records:
        problems.setdefault(record.job.fingerprint, []).append(record)
    labels = Counter(own[0].job.label for own in problems.values())
    found = []
    for key, own in problems.items():
        label = own[0].job.label + f" ({key[:6]})" * (labels[own[0].job.label] > 1)
        lists = dict.fromkeys(record.job.episode_list for record in own if record.job.episodes)
        for name in lists:
            scored = [r for r in own if r.job.episodes and r.job.episode_list == name]
            title = label + f" ({name} episodes)" * (len(lists) > 1)
            found.append(_standing(scored, title, _reference(own)))
    return found


def _reference(records: Sequence[Record]) -> Reference | None:
    return best_reference(
        Reference(record.result, record.job.agent if record.claimed else None)
        for record in records
        if record.is_reference and record.result and record.result.value is not None
    )


def _standing(records: Sequence[Record], label: str, reference: Reference | None) -> Standing:
    named = _named(records)
    done = {name: [r for r in own if r.status == "done"] for name, own in named.items()}
    trials = {name: _trials(own) for name, own in done.items() if own}
    result, claimant = reference or (None, None)
    noiseless = any(record.noiseless for record in records)
    comparison = Comparison(records[0].job.sense, label, trials, result, claimant, noiseless)
    rows = [*comparison.rows, *(comparison.blank_row(name) for name in done if not done[name])]
    return Standing(comparison, named, [_completed(row, named[row.agent]) for row in rows])


def _named(records: Sequence[Record]) -> dict[str, list[Record]]:
    """The records of each row. An agent's runs are pooled only if nothing but the seed differs."""
    alike: dict[tuple[str, str], list[list[Record]]] = {}
    for record in sorted(records, key=lambda record: record.job.seed):
        job = record.job
        how = f"{job.budget}, {job.episodes:,} episodes" + f", code {job.code}" * bool(job.code)
        pools = alike.setdefault((job.agent, how), [])
        if pool := next((pool for pool in pools if all(map(record.same_sources, pool))), None):
            pool.append(record)
        else:
            pools.append([record])
    groups = {
        (agent, how + f", sources {_sources_digest(pool)}" * (len(pools) > 1)): pool
        for (agent, how), pools in alike.items()
        for pool in pools
    }
    counts = Counter(agent for agent, _ in groups)
    return {agent + f" ({how})" * (counts[agent] > 1): own for (agent, how), own in groups.items()}


def _sources_digest(records: Sequence[Record]) -> str:
    sources = sorted({item for record in records for item in (record.sources or {}).items()})
    return hashlib.sha256(ascii(sources).encode()).hexdigest()[:8]


def _trials(records: Sequence[Record]) -> list[Trial]:
    shared = min(len(record.scores) for record in records)
    seeds = replace(records[0].job, episodes=shared).episode_seeds()
    return [
        Trial(
            Evaluation(r.job.sense, np.array(r.scores[:shared]), seeds, {}, r.steps, r.repairs),
            r.access,
            r.result,
            r.claimed,
        )
        for r in records
    ]


def _completed(row: Row, records: Sequence[Record]) -> Row:
    """The row with what only the records know: exact gaps, failures, and unfair training."""
    regrets = [record.regret for record in records if record.status == "done"]
    if regrets and None not in regrets and row.reference:
        mean, ci = interval(np.array(regrets) / abs(row.reference))
        row = replace(row, exact_gap=mean, exact_gap_ci=ci if len(regrets) > 1 else None)
    if excess := next(filter(None, map(_overspending, records)), None):
        row = row.marked("overspent", excess)
    if seen := max(record.test_episodes_seen for record in records):
        row = row.marked(
            "saw test episodes",
            f"It trained on {seen:,} of the scored episodes. Use env seeds from 2**32 up.",
        )
    if not (lost := [record for record in records if record.status != "done"]):
        return row
    share = f"{len(lost)} of {len(records)} seeds " if regrets else ""
    message = " ".join(filter(None, [lost[0].message, row.message])) or None
    return replace(row, status=share + lost[0].status, message=message)


def _overspending(record: Record) -> str | None:
    """A sentence on the first limit that a run passed by more than the allowance, if any."""
    if (result := record.result) is None:
        return None
    budget = record.job.budget
    limits = [
        ("env steps", result.env_steps, None if record.access == "model" else budget.steps, 0.0),
        ("seconds", result.seconds, budget.seconds, _SECONDS_ALLOWED),
        ("iterations", result.iterations, budget.iterations, 0.0),
    ]
    for unit, used, limit, least in limits:
        if limit and used > limit + max(_ALLOWANCE * limit, least):
            return f"It took {round(used, 1):,} {unit}, over its budget of {limit:,.10g}."
    return None
