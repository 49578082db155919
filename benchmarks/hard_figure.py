"""Draw the README's figure from the published results of the hard suite. Nothing is trained.

    python benchmarks/hard_figure.py

It is the report's heat map, with one column each for the best model-free learner, the best of the
rules and other heuristics, and the planners that give the references. It also prints the table of
docs/benchmarks.md.
"""

from pathlib import Path

from common import print_table
from sdpgym.agent.registry import agent_classes
from sdpgym.evaluation.tables import percent
from sdpgym.reports.heat_map import heat_map
from sdpgym.reports.overview import Overview
from sdpgym.reports.plotting import plain_style
from sdpgym.sweeps.hard import HARD
from sdpgym.sweeps.published import published_records
from sdpgym.sweeps.standings import in_suite_order, standings

FIGURE = Path(__file__).parents[1] / "docs/hard-suite.png"
LEARNER, HEURISTIC = "model-free learner", "best heuristic"


def overview():
    records = in_suite_order(published_records("hard"))
    pools = {
        kind.name: HEURISTIC
        for kind in agent_classes()
        if kind.__module__.startswith("sdpgym_agents.heuristics") and kind.access == "model"
    }
    pools |= {record.job.agent: LEARNER for record in records if record.access == "samples"}
    pools |= {record.job.agent: "planner" for record in records if record.is_reference}
    return Overview(standings(records), pools)


def best(rows, named=True):
    """The least gap among some rows, with its interval, its agent, and any lack of seeds."""
    if not (scored := [row for row in rows if row.gap is not None]):
        return ""
    row = min(scored, key=lambda row: row.gap)
    margin = row.exact_gap_ci if row.gap_method == "exact" else row.gap_ci
    few = f" (n = {row.seeds})" * (row.seeds < HARD.seeds and bool(row.env_steps))
    return percent(row.gap, margin).text + f" `{row.agent}`" * named + few


def lines(found):
    for standing, own in zip(found.problems, found.rows, strict=True):
        head, rows = standing.rows[0], standing.rows
        reference = f"{head.reference:,.6g}"
        if head.slack is not None:
            reference = f"bound {head.reference:,.0f}, slack {percent(head.slack, None).text}"
        yield [
            head.problem,
            reference,
            best(row for row in rows if row.access == "samples"),
            *(best((row for row in rows if row.agent == name), False) for name in ("dcl", "hdpo")),
            best(row for contender, row in own.items() if contender.agent == HEURISTIC),
        ]


if __name__ == "__main__":
    found = overview()
    with plain_style():
        FIGURE.write_bytes(heat_map(found).data)
    headings = ["entry", "reference", LEARNER, "`dcl`", "`hdpo`", HEURISTIC]
    print_table(headings, lines(found))
    print(*found.findings(), f"Wrote {FIGURE}", sep="\n")
