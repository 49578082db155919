"""Reading a power system from a folder of tables in MSPPy's layout."""

import logging
from functools import partial
from pathlib import Path

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.formats.tables import Table, read_table
from sdpgym.model.columns import Array
from sdpgym.model.processes import PeriodicVAR
from sdpgym.problems.hydrothermal.system import MONTHS, System

_log = logging.getLogger("sdpgym")
_MOST_YEARS = 100_000
_MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def _tables(folder: str) -> dict[str, Path]:
    root = Path(folder).expanduser()
    if not root.is_dir():
        raise SdpgymError(f"data={folder} is not a folder. It should hold demand.csv and the rest.")
    return {path.name.lower(): path for path in root.iterdir()}


def _table(folder: str, name: str) -> Table:
    return read_table(_tables(folder).get(f"{name}.csv", Path(folder, f"{name}.csv")))


def read_process(folder: str, system: System) -> PeriodicVAR:
    """The folder's inflow process: from gamma.csv and its companions, or else fitted."""
    regions, start = len(system.storage), system.first_inflow
    if "gamma.csv" not in _tables(folder):
        return PeriodicVAR.fit(system.record, start)
    level, gamma = (_matrix(_table(folder, name), MONTHS, regions) for name in ("exp_mu", "gamma"))
    sigmas = [_matrix(_table(folder, f"sigma_{m}"), regions, regions, True) for m in range(MONTHS)]
    return PeriodicVAR(start, level=level, gamma=gamma, covariance=sigmas)


def read_system(folder: str) -> System:
    """The system in a folder. Regions are numbered by the columns of demand.csv."""
    table = partial(_table, folder)
    demand, hydro, deficit = table("demand"), table("hydro"), table("deficit")
    regions = len(demand.headings)
    exchange = table("exchange")
    nodes = max(len(exchange.headings), regions)
    record = _record([table(f"hist_{region}") for region in range(regions)])
    system = System(
        storage=_by_region(hydro, "storedenergy", "ub", regions),
        initial_storage=_by_region(hydro, "storedenergy", "initial", regions),
        first_inflow=_by_region(hydro, "inflow", "initial", regions),
        hydro_capacity=_by_region(hydro, "hydro", "ub", regions),
        demand=_matrix(demand, MONTHS, regions),
        deficit=np.column_stack([deficit.column("obj"), deficit.column("depth")]),
        thermal=[_fleet(table(f"thermal_{region}")) for region in range(regions)],
        exchange=_matrix(exchange, nodes, nodes),
        exchange_cost=_matrix(table("exchange_cost"), nodes, nodes),
        inflows=record[~np.isnan(record).any(axis=(1, 2))].transpose(1, 0, 2),
        record=record.reshape(-1, regions),
    )
    for region in np.flatnonzero(system.initial_storage > system.storage):
        raise SdpgymError(f"{hydro.path}: StoredEnergy_{region} starts above its UB.")
    return system


def _order(labels: list[str]) -> Array:
    """Numbered or month-named rows and columns in their own order; others as they stand."""
    if sorted(label[:3] for label in labels) == sorted(_MONTH_NAMES):
        return np.argsort([_MONTH_NAMES.index(label[:3]) for label in labels])
    if all(label.isdecimal() for label in labels):
        return np.argsort([int(label) for label in labels], kind="stable")
    return np.arange(len(labels))


def _matrix(table: Table, rows: int, columns: int, signed: bool = False) -> Array:
    if table.values.shape != (rows, columns):
        raise SdpgymError(
            f"{table.path} has {len(table.labels)} rows and {len(table.headings)} columns of "
            f"numbers; it needs {rows} and {columns}, below a header and beside a column of labels."
        )
    return np.asarray(
        table.complete(signed=signed)[_order(table.labels)][:, _order(table.headings)]
    )


def _by_region(table: Table, quantity: str, heading: str, regions: int) -> Array:
    labels = [f"{quantity}_{region}" for region in range(regions + 1)]
    for region, label in enumerate(labels):
        if table.labels.count(label) != (region < regions):
            need = "one" if region < regions else "no"
            raise SdpgymError(f"{table.path} needs {need} row {label}, for {regions} regions.")
    return table.column(heading)[[table.labels.index(label) for label in labels[:-1]]]


def _fleet(table: Table) -> Array:
    fleet = np.column_stack([table.column(heading) for heading in ("lb", "ub", "obj")])
    for row in np.flatnonzero(fleet[:, 0] > fleet[:, 1]):
        raise SdpgymError(f"{table.path}, line {table.lines[row]}: LB is above UB.")
    return fleet


def _record(tables: list[Table]) -> Array:
    """Shape (years, months, regions), from the first year to the last, with NaN for a gap."""
    records = []
    for table in tables:
        if len(table.headings) != MONTHS or not all(map(str.isdecimal, table.labels)):
            raise SdpgymError(f"{table.path} needs a column of years and {MONTHS} of months.")
        if all(_is_number(heading) for heading in table.headings) and any(
            float(heading.replace(",", ".")) > MONTHS for heading in table.headings
        ):
            raise SdpgymError(f"{table.path} needs a header row that names the months.")
        if len(set(table.labels)) < len(table.labels):
            raise SdpgymError(f"{table.path} lists a year twice.")
        for row, column in np.argwhere(table.values < 0):
            raise SdpgymError(f"{table.place(row, column)}: an inflow cannot be negative.")
        rows = zip(table.labels, table.values[:, _order(table.headings)], strict=True)
        records.append({int(year): row for year, row in rows})
    known = [year for record in records for year in record] or [0]
    if max(known) - min(known) > _MOST_YEARS:
        raise SdpgymError(
            f"{tables[0].path.parent}: the years run from {min(known)} to {max(known)}."
        )
    years = range(min(known), max(known) + 1)
    gap = np.full(MONTHS, np.nan)
    inflows = np.array([[record.get(year, gap) for record in records] for year in years])
    complete = np.array([not np.isnan(year).any() for year in inflows], bool)
    folder = tables[0].path.parent
    if not complete.any():
        raise SdpgymError(f"{folder}: no year has inflows for every month and region.")
    if not complete.all():
        left_out = ", ".join(map(str, np.array(years)[~complete]))
        _log.warning(
            "%s: leaving out %s for gaps; %d years remain.", folder, left_out, complete.sum()
        )
    return np.asarray(inflows.transpose(0, 2, 1))


def _is_number(text: str) -> bool:
    return text.replace(",", "").replace(".", "").isdecimal()
