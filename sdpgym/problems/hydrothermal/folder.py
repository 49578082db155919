"""A power system as a folder of tables in MSPPy's layout."""

import logging

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.formats.folders import Folder, Sheet, labelled
from sdpgym.formats.grids import NUMBER
from sdpgym.formats.tables import Table
from sdpgym.model.columns import Array
from sdpgym.model.processes import PeriodicVAR
from sdpgym.problems.hydrothermal.system import MONTHS, System

_log = logging.getLogger("sdpgym")
_MOST_YEARS = 100_000
_MONTH_NAMES = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"


def read_process(path: str, system: System) -> PeriodicVAR:
    """The folder's inflow process: from gamma.csv and its companions, or else fitted."""
    folder, regions, start = Folder(path), len(system.storage), system.first_inflow
    if "gamma" not in folder:
        return PeriodicVAR.fit(system.record, start)
    level, gamma = (_matrix(folder[name], MONTHS, regions) for name in ("exp_mu", "gamma"))
    sigmas = [_matrix(folder[f"sigma_{month}"], regions, regions, True) for month in range(MONTHS)]
    return PeriodicVAR(start, level=level, gamma=gamma, covariance=sigmas)


def read_system(path: str) -> System:
    """The system in a folder. Regions are numbered by the columns of demand.csv."""
    folder = Folder(path)
    demand, hydro, deficit, exchange = (
        folder[n] for n in ("demand", "hydro", "deficit", "exchange")
    )
    own, linked = demand.matrix().headings, exchange.matrix().headings
    regions = max(len(own), 1)
    nodes = max(len(linked), regions)
    names = own + sorted(set(linked) - set(own), key=lambda name: (len(name), name))
    monthly = _matrix(demand, MONTHS, regions)
    if hydro.find(f"storedenergy_{regions}"):
        raise SdpgymError(
            f"{hydro.path} has more regions than the {regions} of {demand.path.name}."
        )
    record = _record([folder[f"hist_{region}"] for region in range(regions)])
    system = System(
        storage=_by_region(hydro, "storedenergy", "ub", regions),
        initial_storage=_by_region(hydro, "storedenergy", "initial", regions),
        first_inflow=_by_region(hydro, "inflow", "initial", regions),
        hydro_capacity=_by_region(hydro, "hydro", "ub", regions),
        demand=monthly,
        deficit=np.column_stack([deficit.column("obj"), deficit.column("depth")]),
        thermal=[_fleet(folder[f"thermal_{region}"]) for region in range(regions)],
        exchange=_between(exchange, names, nodes),
        exchange_cost=_between(folder["exchange_cost"], names, nodes),
        inflows=record[~np.isnan(record).any(axis=(1, 2))].transpose(1, 0, 2),
        record=record.reshape(-1, regions),
    )
    for region in np.flatnonzero(system.initial_storage > system.storage):
        place = hydro.place(hydro.row(f"storedenergy_{region}"), "initial")
        raise SdpgymError(f"{place}: StoredEnergy_{region} starts above its UB.")
    return system


def sheets(system: System, process: PeriodicVAR | None = None) -> dict[str, Sheet]:
    """The tables from which `read_system` and `read_process` rebuild this system and process."""

    def numbered(values: Array, *headings: str) -> Sheet:
        return labelled(range(len(values)), headings or range(values.shape[1]), values)

    regions = range(len(system.storage))
    hydro = [
        *zip(system.storage, system.initial_storage, strict=True),
        *((0, inflow) for inflow in system.first_inflow),
        *((most, 0) for most in system.hydro_capacity),
    ]
    labels = [f"{name}_{k}" for name in ("StoredEnergy", "inflow", "hydro") for k in regions]
    found = {
        "demand": numbered(system.demand),
        "hydro": labelled(labels, ["UB", "INITIAL"], np.array(hydro)),
        "deficit": numbered(system.deficit, "OBJ", "DEPTH"),
        "exchange": numbered(system.exchange),
        "exchange_cost": numbered(system.exchange_cost),
    }
    for k in regions:
        found[f"thermal_{k}"] = numbered(system.thermal[k], "LB", "UB", "OBJ")
        found[f"hist_{k}"] = numbered(system.inflows[:, :, k].T, *_MONTH_NAMES.split())
    if process:
        found |= {"exp_mu": numbered(process.level), "gamma": numbered(process.gamma)}
        found |= {f"sigma_{m}": numbered(own) for m, own in enumerate(process.covariance)}
    return found


def _matrix(table: Table, rows: int, columns: int, signed: bool = False) -> Array:
    values = table.matrix(signed).values
    if values.shape != (rows, columns):
        raise SdpgymError(
            f"{table.path} has {len(values)} rows and {values.shape[1]} columns of numbers; "
            f"it needs {rows} and {columns}, below a header and beside a column of labels."
        )
    return values


def _between(table: Table, names: list[str], nodes: int) -> Array:
    """A square table from node to node. If its labels are the regions' `names`, in their order."""
    values, (labels, headings, _) = _matrix(table, nodes, nodes), table.matrix()
    if sorted(headings) != sorted(names):
        return values
    order = [*map(headings.index, names)]
    if labels != headings and order != sorted(order):
        raise SdpgymError(f"{table.path} must name its rows as it does its columns.")
    return np.asarray(values[order][:, order])


def _by_region(table: Table, quantity: str, heading: str, regions: int) -> Array:
    return table.column(heading, rows=[table.row(f"{quantity}_{k}") for k in range(regions)])


def _fleet(table: Table) -> Array:
    fleet = np.column_stack([table.column(heading) for heading in ("lb", "ub", "obj")])
    for row in np.flatnonzero(fleet[:, 0] > fleet[:, 1]).tolist():
        raise SdpgymError(f"{table.place(row, 'lb')}: LB is above UB.")
    return fleet


def _record(tables: list[Table]) -> Array:
    """Shape (years, months, regions), from the first year to the last, with NaN for a gap."""
    records = []
    for table in tables:
        numbers = (float(h.replace(",", ".")) for h in table.headings if NUMBER.fullmatch(h))
        if any(number not in range(MONTHS + 1) for number in numbers):
            raise SdpgymError(f"{table.path} needs a header row that names the months.")
        labels, headings, values = table.matrix(gaps=True)
        if len(headings) != MONTHS or not all(y.isdecimal() and len(y) < 10 for y in labels):
            raise SdpgymError(f"{table.path} needs a column of years and {MONTHS} of months.")
        records.append(dict(zip(map(int, labels), values, strict=True)))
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
