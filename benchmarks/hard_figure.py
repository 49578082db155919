"""Draw the README's figure from the published results of the hard suite. Nothing is trained.

    python benchmarks/hard_figure.py

It is the report's heat map, with one column for the planners that give the references and one
for the best of the rules and other heuristics.
"""

from pathlib import Path

from sdpgym.agent.registry import agent_classes
from sdpgym.reports.heat_map import heat_map
from sdpgym.reports.overview import Overview
from sdpgym.reports.plotting import plain_style
from sdpgym.sweeps.published import published_records
from sdpgym.sweeps.standings import in_suite_order, standings

FIGURE = Path(__file__).parents[1] / "docs/hard-suite.png"


def overview():
    records = in_suite_order(published_records("hard"))
    pools = {
        kind.name: "best heuristic"
        for kind in agent_classes()
        if kind.__module__.startswith("sdpgym_agents.heuristics") and kind.access == "model"
    }
    pools |= {record.job.agent: "planner" for record in records if record.is_reference}
    return Overview(standings(records), pools)


if __name__ == "__main__":
    found = overview()
    with plain_style():
        FIGURE.write_bytes(heat_map(found).data)
    print(*found.findings(), f"Wrote {FIGURE}", sep="\n")
