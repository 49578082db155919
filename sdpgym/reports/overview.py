"""The answer with which a report opens: each agent's gap on each problem."""

import bisect
import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from sdpgym.evaluation.rows import Row
from sdpgym.evaluation.tables import PUBLISHED, percent, printable
from sdpgym.reports.contenders import Contender, counted_rows
from sdpgym.sweeps.standings import Standing


class Band(NamedTuple):
    """A range of gaps, and the colours of the cells that lie in it."""

    label: str
    fill: str
    ink: str


_EDGES = (0.01, 0.02, 0.05, 0.1, 0.25, 1.0)
BANDS = (
    Band("up to 1%", "#7fb5da", "#10202e"),
    Band("1 to 2%", "#abd0e8", "#10202e"),
    Band("2 to 5%", "#d6e8f4", "#10202e"),
    Band("5 to 10%", "#fddcb0", "#10202e"),
    Band("10 to 25%", "#f7a960", "#10202e"),
    Band("25 to 100%", "#c9501c", "#ffffff"),
    Band("over 100%", "#7f2704", "#ffffff"),
)
FAILED = Band("× no run finished", "#d9dce1", "#10202e")  # noqa: RUF001
_FAR = 0.05
_GROUPS = ("samples", "simulator", "model", "nothing")
_RUN_HERE = "run here"
_NOTES = {
    "cell": "A cell is the gap in per cent: how much worse the agent's mean score is than the "
    "problem's optimum or bound. The columns are grouped by what the agents had to learn from: "
    "samples of play, a simulator that they could set to any state, or the model.",
    "thousands": "k stands for a thousand.",
    "empty": "An empty cell means that the agent was not run on that problem.",
    "published": "All rows are published: they ship with sdpgym, and were not run here.",
    "mixed": f"{PUBLISHED} marks published results, which ship with sdpgym and were not run here.",
    "bound": "No policy need reach a bound, so a gap to one may overstate the agent's loss.",
    "slack": "A bound's slack is the gap of the planner's own policy. Up to that much of any gap "
    "may be the bound's and not the agent's.",
    "negative": "A negative gap is sampling error, unless the row is marked.",
    "marked": "! marks a row about which its table has a note.",
    "several": "Of an agent's several rows on one problem, a suite's is shown, or else the one "
    "with the most seeds, episodes and time.",
    "left out": "Problems with no optimum or bound to divide by are only in the tables.",
}


class GapCell(NamedTuple):
    """How one row appears in the heat map."""

    text: str
    band: Band
    detail: str


class Overview:
    """The rows of all problems that have a reference, by problem and by contender.

    Args:
        standings: The leaderboards, in the order in which they are shown.
        pools: For agents that are to share a column, its name. It shows the best of them.
    """

    def __init__(
        self, standings: Sequence[Standing], pools: Mapping[str, str] | None = None
    ) -> None:
        self.problems = [standing for standing in standings if standing.rows[0].reference]
        self.left_out = len(standings) - len(self.problems)
        self.rows = [_pooled(counted_rows(standing), pools or {}) for standing in self.problems]
        """For each of `problems`, the row of each contender that ran on it."""
        self.access: dict[Contender, str | None] = {}
        for own in self.rows:
            for contender, row in own.items():
                self.access[contender] = self.access.get(contender) or row.access
        self.mixed = len({contender.published for contender in self.access}) > 1
        """Whether there are both published rows and others."""
        self.contenders = sorted(self.access, key=self._place)
        """A user's own first, then by what they had."""

    def _place(self, contender: Contender) -> tuple[int, bool, int, int, str]:
        """Agents for a few problems go in the order of those, so that their cells form steps."""
        order = [_RUN_HERE, *_GROUPS, "other"]
        ran = [index for index, own in enumerate(self.rows) if contender in own]
        general = 2 * len(ran) > len(self.rows)
        first = 0 if general else ran[0]
        return order.index(self.group(contender)), not general, first, -len(ran), contender.agent

    def group(self, contender: Contender) -> str:
        """The heading under which a contender's column stands."""
        if self.is_own(contender):
            return _RUN_HERE
        access = self.access[contender]
        return access if access in _GROUPS else "other"

    def is_own(self, contender: Contender) -> bool:
        """Whether it is a user's run among published ones."""
        return self.mixed and not contender.published

    def name(self, contender: Contender) -> str:
        """Its name in a plot. Only beside a user's runs do the published ones need a mark."""
        return contender.label if self.mixed else printable(contender.agent)

    def groups(self) -> list[tuple[str, int]]:
        """Each heading of the columns, and how many it spans."""
        return [(name, len([*own])) for name, own in groupby(self.contenders, self.group)]

    def cells(self) -> list[list[GapCell | None]]:
        """A line for each problem, with None where a contender did not run."""
        return [
            [gap_cell(own[c]) if c in own else None for c in self.contenders] for own in self.rows
        ]

    def bands(self) -> list[Band]:
        """The heat map's legend."""
        failures = any(row.gap is None for own in self.rows for row in own.values())
        return [*BANDS, *[FAILED] * failures]

    def skills(self) -> list[tuple[str, int]]:
        """The skill of each run of problems, which may be empty, and how many problems it has."""
        runs = groupby(self.problems, lambda standing: printable(standing.rows[0].skill or ""))
        return [(skill, len([*own])) for skill, own in runs]

    def findings(self) -> list[str]:
        """A sentence on each of a user's agents, and one on the model-free learners."""
        sentences = []
        for contender in filter(self.is_own, self.contenders):
            name, gaps = printable(contender.agent), self._least_gaps([contender])
            if gaps:
                sentences.append(f"{name}, run here, is more than {_FAR:.0%} off on {_far(gaps)}.")
            if lost := sum(contender in own for own in self.rows) - len(gaps):
                sentences.append(f"No run of {name} finished on {_problems(lost)}.")
        others = (c for c in self.contenders if not self.is_own(c))
        if gaps := self._least_gaps([c for c in others if self.access[c] == "samples"]):
            sentences.append(
                f"Taking the best {'published ' * self.mixed}model-free learner on each problem, "
                f"the gap is over {_FAR:.0%} on {_far(gaps)}."
            )
        return sentences

    def _least_gaps(self, contenders: Sequence[Contender]) -> list[float]:
        """On each problem where any of them has a gap, the least."""
        lines = ([own[c].gap for c in contenders if c in own] for own in self.rows)
        known = ([gap for gap in line if gap is not None] for line in lines)
        return [min(line) for line in known if line]

    def notes(self) -> list[str]:
        """What a reader needs to know of the heat map, as far as it applies to this one."""
        rows = [row for own in self.rows for row in own.values()]
        texts = [gap_cell(row).text for row in rows]
        ranked = sum(row.access != "future" for one in self.problems for row in one.rows)
        applies = {
            "cell": True,
            "thousands": any("k" in text for text in texts),
            "empty": len(rows) < len(self.rows) * len(self.contenders),
            "published": all(row.published for row in rows),
            "mixed": self.mixed,
            "bound": any(row.reference_kind == "bound" for row in rows),
            "slack": any(row.slack is not None for row in rows),
            "negative": any(text.startswith("-") for text in texts),
            "marked": any(text.endswith("!") for text in texts),
            "several": len(rows) < ranked,
            "left out": self.left_out > 0,
        }
        return [note for name, note in _NOTES.items() if applies[name]]


def _pooled(rows: Mapping[Contender, Row], pools: Mapping[str, str]) -> dict[Contender, Row]:
    worst_first = sorted(rows, key=lambda c: -math.inf if (g := rows[c].gap) is None else -g)
    return {c._replace(agent=pools.get(c.agent, c.agent)): rows[c] for c in worst_first}


def gap_cell(row: Row) -> GapCell:
    """A row's gap in at most five characters, with its colours and its description in full."""
    name = printable(f"{row.agent} on {row.problem}")
    if row.gap is None:
        return GapCell(FAILED.label[0], FAILED, f"{name}: {printable(row.status)}")
    flags = [*row.marks, *[row.status] * (row.status != "done")]
    facts = [row.gap_method or "", *["published"] * row.published, *flags]
    margin = row.exact_gap_ci if row.gap_method == "exact" else row.gap_ci
    detail = f"{name}: {percent(row.gap, margin).text}% ({', '.join(filter(None, facts))})"
    band = BANDS[bisect.bisect_left(_EDGES, row.gap)]
    return GapCell(brief(row.gap) + "!" * bool(flags), band, detail)


def brief(gap: float) -> str:
    """A fraction in per cent, with no more digits than a glance takes in."""
    size = abs(100 * gap)
    if size >= 999.5:
        return f"{gap / 10:.0f}k" if size < 999_500 else f"{100 * gap:.0e}".replace("e+0", "e")
    return f"{100 * gap:z.{0 if size >= 9.95 else 1}f}"


def reference_of(standing: Standing) -> str:
    """What a problem's gaps are measured from, in a few words."""
    row = standing.rows[0]
    doubt = "suspect " * row.reference_beaten + "claimed " * (row.reference_claimed_by is not None)
    slack = "" if row.slack is None else f", slack {brief(max(row.slack, 0))}%"
    return f"{doubt}{row.reference_kind}{slack}"


def _far(gaps: Sequence[float]) -> str:
    return f"{sum(gap > _FAR for gap in gaps)} of {_problems(len(gaps))}"


def _problems(count: int) -> str:
    return f"{count} problem{'s' * (count != 1)}"
