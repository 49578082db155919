"""Draw the README's figure from the published results of the hard suite. Nothing is trained.

    python benchmarks/hard_figure.py

It is the report's heat map, with one column for the planners that give the references and one
for the best of the rules and other heuristics. It also prints the table of docs/benchmarks.md.
"""

from pathlib import Path

from common import print_table
from sdpgym.agent.registry import agent_classes
from sdpgym.evaluation.tables import percent
from sdpgym.reports.heat_map import heat_map
from sdpgym.reports.overview import Overview
from sdpgym.reports.plotting import plain_style
from sdpgym.sweeps.published import published_records
from sdpgym.sweeps.standings import in_suite_order, standings

FIGURE = Path(__file__).parents[1] / "docs/hard-suite.png"
HEURISTIC = "best heuristic"


def overview():
    records = in_suite_order(published_records("hard"))
    pools = {
        kind.name: HEURISTIC
        for kind in agent_classes()
        if kind.__module__.startswith("sdpgym_agents.heuristics") and kind.access == "model"
    }
    pools |= {record.job.agent: "planner" for record in records if record.is_reference}
    return Overview(standings(records), pools)


def best(rows, named=True):
    """The least gap among some rows, with its interval and its agent."""
    if not (scored := [row for row in rows if row.gap is not None]):
        return ""
    row = min(scored, key=lambda row: row.gap)
    margin = row.exact_gap_ci if row.gap_method == "exact" else row.gap_ci
    return percent(row.gap, margin).text + f" `{row.agent}`" * named


def lines(found):
    for standing, own in zip(found.problems, found.rows, strict=True):
        head, rows = standing.rows[0], standing.rows
        yield [
            head.problem,
            best(row for row in rows if row.access == "samples"),
            *(best((row for row in rows if row.agent == name), False) for name in ("dcl", "hdpo")),
            best(row for contender, row in own.items() if contender.agent == HEURISTIC),
            percent(head.slack, head.slack_ci).text,
        ]


if __name__ == "__main__":
    found = overview()
    with plain_style():
        FIGURE.write_bytes(heat_map(found).data)
    headings = ["entry", "best model-free learner", "`dcl`", "`hdpo`", HEURISTIC, "bound's slack"]
    print_table(headings, lines(found))
    print(*found.findings(), f"Wrote {FIGURE}", sep="\n")
