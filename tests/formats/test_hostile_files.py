"""Files past the limits, and seeded mutations from which only our own error may come."""

import contextlib
import copy
import gzip
import io
import json
import random
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest

import sdpgym
from file_support import farm, saved, store
from graph_support import reservoir
from sdpgym.formats import limits
from sdpgym.formats.folders import write_folder
from sdpgym.sweeps.records import read_record
from sdpgym.sweeps.standings import standings
from sdpgym_agents import SDDP, load
from support import refused

STORED = Path(__file__).parent / "stored"
ODD = [
    None,
    True,
    -1,
    0,
    2,
    0.5,
    1e308,
    -1e99,
    1e-320,
    10**400,
    float("nan"),
    float("inf"),
    "",
    "inf",
    "had",
]
ODD += ["\ud800", [], {}, [[]], {"ADD": {}}, {"type": "Variable"}, "seed", "yield", "dear", 10**6]


def places(value):
    keys = (
        range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


def mutated(document, rng):
    document = copy.deepcopy(document)
    for _ in range(rng.randint(1, 2)):
        if not (every := [*places(document)]):
            break
        (owner, key), (other, at) = rng.choice(every), rng.choice(every)
        if (roll := rng.random()) < 0.25:
            del owner[key]
        else:
            owner[key] = copy.deepcopy(other[at] if roll < 0.5 else rng.choice(ODD))
    return document


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at, size = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 1, 1, 5, 10**6])
        data[at : at + size] = rng.choice(
            [rng.randbytes(1), b"", b",", b'"', b"\n", b"9e99", b"\0", b";"]
        )
    return bytes(data)


def survive(read, count):
    """Mutations must be both taken and refused, or they have not reached far enough."""
    taken = 0
    for seed in range(count):
        with contextlib.suppress(sdpgym.SdpgymError):
            read(random.Random(seed))
            taken += 1
    assert 0 < taken < count


def test_stochoptformat(tmp_path):
    def read(rng):
        path = saved(tmp_path / "m.sof.json", mutated(farm(), rng))
        if rng.random() < 0.2:
            path.write_bytes(damaged(rng.choice([bytes, gzip.compress])(path.read_bytes()), rng))
        return sdpgym.problem(path).fingerprint

    survive(read, 600)


def test_mspformat(tmp_path):
    def read(rng):
        pair, which = [*store()], rng.randrange(2)
        pair[which] = mutated(pair[which], rng)
        saved(tmp_path / "s.lattice.json", pair[1])
        return sdpgym.problem(saved(tmp_path / "s.problem.json", pair[0])).fingerprint

    survive(read, 500)


def test_cuts_and_records(tmp_path):
    agent = SDDP(reservoir()).learn(iterations=2)
    agent.write_cuts(tmp_path / "c.json")
    cuts = json.loads((tmp_path / "c.json").read_text())
    survive(
        lambda rng: SDDP(agent.problem).read_cuts(saved(tmp_path / "c.json", mutated(cuts, rng))),
        100,
    )
    record = json.loads(gzip.decompress(next(STORED.glob("*.result.json.gz")).read_bytes()))
    survive(lambda rng: standings([read_record(saved(tmp_path / "r", mutated(record, rng)))]), 300)


def test_tables(tmp_path):
    write_folder(tmp_path, sdpgym.problem("Hydrothermal", stages=1, outcomes=2).sheets())

    def read(rng):
        path = rng.choice(sorted(tmp_path.iterdir()))
        clean = path.read_bytes()
        path.write_bytes(damaged(clean, rng))
        try:
            sdpgym.problem("Hydrothermal", stages=1, data=tmp_path)
        finally:
            path.write_bytes(clean)

    survive(read, 120)


def rezipped(data, rng, change):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = rng.choice(
        [*members, *[name for name in members if name.endswith(".json")] * len(members)]
    )
    members[name] = change(name, members[name])
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return damaged(out.getvalue(), rng) if rng.random() < 0.2 else out.getvalue()


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["demand"]), book.active.append([3])
    book.save(clean := io.BytesIO())

    def read(rng):
        (tmp_path / "h").write_bytes(rezipped(clean.getvalue(), rng, lambda _, d: damaged(d, rng)))
        sdpgym.problem("LostSales", data=tmp_path / "h")

    survive(read, 100)


@pytest.mark.parametrize("name", ["dp", "sddp"])
def test_policies(name, tmp_path):
    problem = load(STORED / f"policy-1-{name}.zip").problem

    def read(rng):
        def change(member, data):
            if member.endswith(".json"):
                return json.dumps(mutated(json.loads(data), rng))
            return damaged(data, rng)

        data = (STORED / f"policy-1-{name}.zip").read_bytes()
        (tmp_path / "p").write_bytes(rezipped(data, rng, change))
        load(tmp_path / "p", problem)

    survive(read, 200)


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory as Linux does")
def test_past_the_limits_the_refusal_needs_under_two_gigabytes(tmp_path):
    with (tmp_path / "big.json").open("wb") as file:
        file.truncate(10**11)
    (tmp_path / "bomb.json.gz").write_bytes(gzip.compress(bytes(10**7)) * 1000)
    (tmp_path / "many.json.gz").write_bytes(gzip.compress(b"[]," * 10**6) * 20)
    (tmp_path / "deep.json").write_text('["]]]\\"", ' + "[" * 10**6)
    code = """
import resource, sys, sdpgym
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
for name in "big.json", "bomb.json.gz", "many.json.gz", "deep.json":
    try:
        sdpgym.problem(name)
    except sdpgym.SdpgymError as error:
        print(str(error).rpartition("limit of ")[2])
"""
    out = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert out.stdout.splitlines() == [
        "256,000,000 bytes.",
        "256,000,000 bytes unpacked.",
        "12,000,000 JSON values.",
        "100 levels of nesting.",
    ], out.stderr


@pytest.mark.parametrize("limit", ["NODES", "STATES", "VARIABLES", "GRAPH_CELLS"])
def test_each_count_has_its_limit(limit, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, limit, 0)
    with refused("too large.*limit of 0"):
        sdpgym.problem(saved(tmp_path / "m.sof.json", farm()))


def test_a_value_cannot_be_multiplied_out_without_end(tmp_path):
    problem, lattice = store()
    problem["variables"][0]["obj"] = [{"MUL": [{"ADD": f"a{k}"}, {"ADD": 1}]} for k in range(60)]
    saved(tmp_path / "s.lattice.json", lattice)
    with refused("factors in one value"):
        sdpgym.problem(saved(tmp_path / "s.problem.json", problem))
