import csv
import io

import numpy as np
import openpyxl
import pytest

import sdpgym
from sdpgym.formats.folders import labelled, write_folder
from sdpgym.formats.tables import read_table
from sdpgym_agents import DP
from support import refused

HISTORY = [["week", "demand"], [1, 2.5], [2, 14], [3, 2.5], [4, 0.125]]


def text(rows, separator=",", mark="."):
    out = io.StringIO()
    cells = [[c if isinstance(c, str) else str(c).replace(".", mark) for c in row] for row in rows]
    csv.writer(out, delimiter=separator).writerows(cells)
    return out.getvalue()


def workbook(rows, *other_sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for title in other_sheets:
        book.create_sheet(title).append(["x"])
    book.save(out)
    return out.getvalue()


def noted(rows):
    return [[*row, "remarks" if not k else "água; fria, 2"] for k, row in enumerate(rows)]


SAVED = {
    "mark": lambda rows: text(rows).encode("utf-8-sig"),
    "utf-16 and tabs": lambda rows: text(rows, "\t").encode("utf-16"),
    "code page": lambda rows: text([["Região Sul"], [], *noted(rows)], ";", ",").encode("cp1252"),
    "quoted commas": lambda rows: text(rows, ",", ",").encode(),
    "capitals and spaces": lambda rows: text(rows).upper().replace(",", "\xa0, ").encode(),
    "empty rows": lambda rows: text(rows).replace("\r\n", ",\r,,\r").encode(),
    "sep line": lambda rows: ("sep=;\n" + text(rows, ";", ",")).encode(),
    "reversed": lambda rows: text([row[::-1] for row in [rows[0], *rows[:0:-1]]]).encode(),
    "workbook": lambda rows: workbook(
        [[], [None, "Title"], [], *([None, *r] for r in noted(rows))]
    ),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_history_as_people_save_it(save, tmp_path):
    (tmp_path / "h").write_bytes(save(HISTORY))
    node = sdpgym.problem("Newsvendor", data=tmp_path / "h").nodes[1]
    assert node.outcomes.ravel().tolist() == [0.125, 2.5, 14]
    assert node.probabilities.tolist() == [[0.25, 0.5, 0.25]]


@pytest.mark.parametrize(
    "content",
    [
        "2.5\n14\n",
        "Sales, 2024\n\nunits\n2,5\n14",
        "date,sold\nMay,2.5\nJune,14",
        "Sales,2024\n# of week,demand\n1,2.5\n# 2,14",
    ],
)
def test_a_history_of_one_column_of_numbers(content, tmp_path):
    (tmp_path / "h.csv").write_text(content)
    assert sdpgym.problem("Newsvendor", data=tmp_path / "h.csv").nodes[1].outcomes.tolist() == [
        [2.5],
        [14],
    ]


@pytest.mark.parametrize("way", ["code page", "reversed", "workbook"])
@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("HydrothermalAR", {"stages": 2}),
        ("Portfolio", {"assets": 1}),
        ("Airline", {"itineraries": 1, "dates": 2}),
    ],
)
def test_a_built_in_system_reads_back_however_it_is_saved(name, parameters, way, tmp_path):
    problem = sdpgym.problem(name, **parameters)
    for table, rows in problem.sheets().items():
        ending = ".XLSX" if way == "workbook" else ".csv"
        short = rows[:14] if table.startswith("hist") else rows
        (tmp_path / (table + ending)).write_bytes(SAVED[way](short))
    again = sdpgym.problem(name, **parameters, data=tmp_path)
    scores = [
        sdpgym.evaluate(p, lambda _: np.zeros(len(problem.actions)), 3).scores
        for p in (problem, again)
    ]
    np.testing.assert_allclose(*scores, rtol=1e-9)


def test_a_written_folder_is_the_same_problem_and_is_not_overwritten(tmp_path):
    problem = sdpgym.problem("Hydrothermal", stages=3)
    write_folder(tmp_path, problem.sheets())
    assert (
        sdpgym.problem("Hydrothermal", stages=3, data=tmp_path).fingerprint == problem.fingerprint
    )
    with refused("already holds tables"):
        write_folder(tmp_path, problem.sheets())
    (tmp_path / "Demand.xlsx").touch()
    with refused("both Demand.xlsx and demand.csv"):
        sdpgym.problem("Hydrothermal", data=tmp_path)


def test_a_history_is_the_demand_of_the_discrete_problems(tmp_path):
    (path := tmp_path / "h.csv").write_text("period,demand\n2,2\n1,1\n2,1\n1,2\n")
    assert DP(sdpgym.problem("SmallInventory", data=path)).learn().result.value == 16.25
    for name, demand in ("LotSizing", [[1, 2]] * 2), ("LostSales", [1, 2]):
        stated = sdpgym.problem(name, demand=demand)
        assert sdpgym.problem(name, data=path).fingerprint == stated.fingerprint
    with refused("Leave out mean"):
        sdpgym.problem("LostSales", data=path, mean=3)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"week,demand\n1,3\n\n2,2.5\n", "row 4, column 'demand': this problem counts whole"),
        (b"week;demand\n1;1.200\n", "row 2, column 'demand': the mark"),
        (b'demand\n1.5\n"1,200"\n', "row 3, column 'demand': the mark"),
        (b"week,demand\n1,#REF!\n", "'#ref!' is not a plain number"),
        (b"week,demand\n1,\n2,3\n", "row 2, column 'demand': the value is missing"),
        (b"north,south\n1,2\n", "needs one column DEMAND"),
        (b"May,3\nJune,4\n", "needs a header row"),
        (b"period,demand\n1,3\n3,4\n", "row 3, column 'period': the period before"),
        (b"week,sales\n1,40 kg\n2,70 kg\n", "row 2, column 'sales': '40 kg' is not a plain"),
        (b"demand\n1 200\n950\n", "row 2, column 'demand': '1 200' is not a plain"),
        (b"demand\nNA\n950\n", "row 2, column 'demand': the value is missing"),
        (b'week,demand,note\n1,4,"rush\n2,7,\n', "swallowed rows"),
        (b"demand,week\n4,1\n4,Total\n", "row 3: a row of totals"),
        (b"week,demand\n1,4\n2,8\n,12\n", "row 4: a row of totals"),
        (b"week\tdemand\n1\t1.200\n2\t950\n", "row 2, column 'demand': the mark"),
        (workbook([["demand"], [4], ["=A2*2"], [5]]), "row 3, column 'demand'"),
        (b"demand\n", "lists no demands"),
        (b"\xd0\xcf\x11\xe0", "old or locked Excel"),
        (workbook([["demand"], [1]], "notes"), "has the sheets"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_what_is_ambiguous_is_placed(content, cause, tmp_path):
    (tmp_path / "h.csv").write_bytes(content)
    with refused(f"h.csv.*{cause}"):
        sdpgym.problem("LotSizing", data=tmp_path / "h.csv")


def test_a_square_table_goes_by_its_names(tmp_path):
    (tmp_path / "t.csv").write_text(",north,south\nsouth,3,4\nnorth,1,2\n")
    assert read_table(tmp_path / "t.csv").matrix().values.tolist() == [[1, 2], [3, 4]]


def test_regions_go_by_their_names_and_months_by_their_dates(tmp_path):
    problem, names = sdpgym.problem("Hydrothermal", stages=2), ["SE", "S", "NE", "N", "hub"]
    sheets = problem.sheets()
    dated = [
        [f"{2025 - m // 6}-{m + 1:02}-01", *row[1:]] for m, row in enumerate(sheets["demand"][1:])
    ]
    sheets["demand"] = [["", *names[:4]], *sorted(dated)]
    for table, order in ("exchange", np.argsort(names)), ("exchange_cost", np.arange(5)):
        own, values = np.array(names)[order], getattr(problem.system, table)[order][:, order]
        sheets[table] = labelled(own, own, values)
    write_folder(tmp_path, sheets)
    assert (
        sdpgym.problem("Hydrothermal", stages=2, data=tmp_path).fingerprint == problem.fingerprint
    )
