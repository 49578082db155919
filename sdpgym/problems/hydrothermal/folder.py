"""Reading a power system from a folder of tables in MSPPy's layout."""

import logging
from pathlib import Path

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.formats.tables import Table, read_table
from sdpgym.model.columns import Array
from sdpgym.problems.hydrothermal.system import MONTHS, System

_log = logging.getLogger("sdpgym")
_MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def read_system(folder: str) -> System:
    """The system in a folder. Regions are numbered by the columns of demand.csv."""
    root = Path(folder).expanduser()
    if not root.is_dir():
        raise SdpgymError(f"data={folder} is not a folder. It should hold demand.csv and the rest.")
    files = {path.name.lower(): path for path in root.iterdir()}

    def table(name: str) -> Table:
        return read_table(files.get(f"{name}.csv", root / f"{name}.csv"))

    demand, hydro, deficit = table("demand"), table("hydro"), table("deficit")
    regions = len(demand.headings)
    exchange = table("exchange")
    nodes = max(len(exchange.headings), regions)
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
        inflows=_record([table(f"hist_{region}") for region in range(regions)]),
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


def _matrix(table: Table, rows: int, columns: int) -> Array:
    if table.values.shape != (rows, columns):
        raise SdpgymError(
            f"{table.path} has {len(table.labels)} rows and {len(table.headings)} columns of "
            f"numbers; it needs {rows} and {columns}, below a header and beside a column of labels."
        )
    return np.asarray(table.complete()[_order(table.labels)][:, _order(table.headings)])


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
    """The years that are complete in every region, with shape (months, years, regions)."""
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
    years = sorted({year for record in records for year in record})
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
    return np.asarray(inflows[complete].transpose(2, 0, 1))


def _is_number(text: str) -> bool:
    return text.replace(",", "").replace(".", "").isdecimal()
