"""Which of a problem's rows stands for an agent, where problems are set side by side."""

from typing import NamedTuple

from sdpgym.evaluation.rows import Row
from sdpgym.evaluation.tables import PUBLISHED, printable
from sdpgym.sweeps.standings import Standing


class Contender(NamedTuple):
    """An agent across problems. Its published runs and a user's own are two contenders."""

    agent: str
    published: bool

    @property
    def label(self) -> str:
        """The agent's name, with the mark that a table gives a published row."""
        return printable(self.agent) + f" {PUBLISHED}" * self.published


def counted_rows(standing: Standing) -> dict[Contender, Row]:
    """Each contender's one row of a standing. A bound that saw the future is no contender."""
    found = {}
    for row in sorted(standing.rows, key=lambda row: precedence(standing, row)):
        if row.access != "future":
            found[Contender(standing.records[row.agent][0].job.agent, row.published)] = row
    return found


def precedence(standing: Standing, row: Row) -> tuple[bool, bool, int, int, float]:
    """Of an agent's several rows on one problem, the one for which this is greatest counts."""
    suite = standing.records[row.agent][0].job.suite
    return row.mean is not None, bool(suite), row.seeds, row.episodes, row.seconds or 0
