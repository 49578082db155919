"""Records as leaderboards. Nothing is built or imported, so any machine's records can be ranked."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdpgym.evaluation.comparison import Comparison
from sdpgym.evaluation.episodes import Evaluation
from sdpgym.evaluation.gaps import Judgement
from sdpgym.evaluation.references import Reference, best_reference
from sdpgym.evaluation.rows import Row
from sdpgym.evaluation.trials import Trial
from sdpgym.model.problem import SIGNS
from sdpgym.sweeps.entries import EpisodeList
from sdpgym.sweeps.hard import HARD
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
    ranked = {key: [r.job for r in own if r.job.ranked] for key, own in problems.items()}
    labels = Counter(jobs[0].label for jobs in ranked.values() if jobs)
    found = []
    for key, jobs in ranked.items():
        lists = dict.fromkeys(job.episode_list for job in jobs)
        for name in lists:
            title = jobs[0].label + f" ({key[:6]})" * (labels[jobs[0].label] > 1)
            title += f" ({name} episodes)" * (len(lists) > 1)
            found.append(_standing(problems[key], name, title))
    return found


def in_suite_order(records: Iterable[Record]) -> list[Record]:
    """The records by the place of their problem on the ladders, and otherwise by name."""
    places = {entry.label: place for place, entry in enumerate(HARD.entries)}

    def place(record: Record) -> tuple[int, str, str]:
        return places.get(record.job.label, len(places)), record.job.label, record.job.agent

    return sorted(records, key=place)


def _reference(records: Sequence[Record]) -> Reference | None:
    return best_reference(
        Reference(record.result, record.job.agent if record.claimed else None)
        for record in records
        if record.is_reference and record.result and record.result.value is not None
    )


def _standing(everything: Sequence[Record], episodes: EpisodeList, label: str) -> Standing:
    """The runs on one list of episodes. The reference and its slack may come from any list."""
    records = [record for record in everything if record.job.episode_list == episodes]
    named = _named([record for record in records if record.job.ranked])
    done = {name: [r for r in own if r.status == "done"] for name, own in named.items()}
    result, claimant = _reference(everything) or (None, None)
    optimum = result.value if result and result.kind == "optimum" else None
    trials = {name: _trials(own, optimum) for name, own in done.items() if own}
    unranked = [_trials([r], optimum)[0] for r in records if r.scores and not r.job.ranked]
    noiseless = any(record.noiseless for record in records)
    sense = records[0].job.sense
    comparison = Comparison(sense, label, trials, result, claimant, noiseless, unranked)
    rows = [*comparison.rows, *(comparison.blank_row(name) for name in done if not done[name])]
    planners = [_trials([r], optimum)[0] for r in everything if r.scores and r.proves_reference]
    bound = replace(comparison, trials={}, unranked=planners).blank_row(label)
    rows = [replace(row, slack=bound.slack, slack_ci=bound.slack_ci) for row in rows]
    if rung := next((r.job.rung for own in named.values() for r in own if r.job.rung), None):
        rows = [replace(row, **vars(rung)) for row in rows]
    return Standing(comparison, named, [_completed(row, named[row.agent]) for row in rows])


def _named(records: Sequence[Record]) -> dict[str, list[Record]]:
    """The records of each row. An agent's runs are pooled only if nothing but the seed differs."""
    alike: dict[tuple[str, str], list[list[Record]]] = {}
    for record in sorted(records, key=lambda record: record.job.seed):
        job = record.job
        how = f"{job.budget}, {job.episodes:,} episodes" + f", code {job.code}" * bool(job.code)
        how += "".join(f", {name}={value}" for name, value in job.options.items())
        how += ", published" * record.published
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


def _trials(records: Sequence[Record], optimum: float | None) -> list[Trial]:
    shared = min(len(record.scores) for record in records)
    seeds = replace(records[0].job, episodes=shared).episode_seeds()
    return [
        Trial(
            Evaluation(r.job.sense, np.array(r.scores[:shared]), seeds, {}, r.steps, r.repairs),
            r.access,
            r.result,
            r.claimed,
            _judgement(r, optimum),
        )
        for r in records
    ]


def _judgement(record: Record, optimum: float | None) -> Judgement:
    if record.regret is not None and optimum is not None:
        return Judgement(optimum + SIGNS[record.job.sense] * record.regret)
    return Judgement(controlled=np.array(record.controlled) if record.controlled else None)


def _completed(row: Row, records: Sequence[Record]) -> Row:
    """The row with what only the records know: its origin, failures, and unfair training."""
    if records[0].published:
        row = replace(row, published=True, command=records[0].job.command)
    if excess := next(filter(None, map(_overspending, records)), None):
        row = row.marked("overspent", excess)
    if seen := max(record.test_episodes_seen for record in records):
        row = row.marked(
            "saw test episodes",
            f"It trained on {seen:,} of the scored episodes. Use env seeds from 2**32 up.",
        )
    if not (lost := [record for record in records if record.status != "done"]):
        return row
    share = f"{len(lost)} of {len(records)} seeds " if len(lost) < len(records) else ""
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
