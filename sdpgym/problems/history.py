"""A demand history: a table with a row for each period that was observed."""

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.formats.grids import NUMBER
from sdpgym.formats.tables import Table, read_table
from sdpgym.model.columns import Array
from sdpgym.model.noise import Distribution

_INDICES = ("", "period", "week", "day", "month", "year", "date", "time", "t", "id")


def read_history(path: str, whole: bool = True) -> Distribution:
    """The distribution of all recorded demands."""
    return _empirical(_demands(read_table(path), whole))


def read_history_by_period(path: str, periods: int) -> list[Distribution]:
    """A distribution for each value in a column `period`, in order. Without one, all are alike."""
    table = read_table(path)
    demands = _demands(table, True)
    if "period" not in table.headings:
        return [_empirical(demands)] * periods
    listed = table.column("period")
    order = np.argsort(listed, kind="stable")
    values, starts = np.unique(listed[order], return_index=True)
    for row in order[starts[1:][np.diff(values) != 1]]:
        raise SdpgymError(f"{table.place(row, 'period')}: the period before this has no demand.")
    return [*map(_empirical, np.split(demands[order], starts[1:]))]


def _demands(table: Table, whole: bool) -> Array:
    heading = "demand"
    others = [table.headings[column] for column in table.numeric]
    if len(table.headings) > 1:
        others = [name for name in others if name not in _INDICES]
    if heading not in table.headings and len(others) == 1:
        heading = others[0]
    if NUMBER.fullmatch(heading):
        raise SdpgymError(f"{table.path} needs a header row, with a column DEMAND.")
    demands = table.column(heading)
    if not len(demands):
        raise SdpgymError(f"{table.path} lists no demands.")
    for row in np.flatnonzero((demands % 1 != 0) | (demands > 2**24)).tolist() if whole else ():
        place = table.place(row, table.headings.index(heading))
        raise SdpgymError(f"{place}: this problem counts whole units, up to {2**24:,}.")
    return demands.astype(int) if whole else demands


def _empirical(demands: Array) -> Distribution:
    values, counts = np.unique(demands, return_counts=True)
    return Distribution(values, counts / counts.sum())
