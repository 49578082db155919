"""Train cobre, an SDDP in Rust, on a HydrothermalCascade. sddp_cascades.py runs this.

It runs in an interpreter of its own, with Python 3.12, and needs no sdpgym there:

    pip install cobre-python==0.18.0 pyarrow numpy
    python cobre_case.py SYSTEM.npz SECONDS THREADS SEED

It prints, as JSON, the seconds and the bound after each iteration. cobre takes two forward passes
an iteration, and otherwise its defaults. It is given the very inflows that sdpgym gets.
"""

import json
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import cobre
import numpy as np
import pyarrow
import pyarrow.parquet

DAYS = 30
HOURS = 24 * DAYS  # cobre's costs are for each hour of a stage, and ours for the stage
HM3 = HOURS * 3600 / 1e6  # in a flow of 1 m3/s that is held for a stage
PROHIBITIVE = 1e5
UNUSED_VIOLATIONS = (
    "evaporation_violation",
    "filling_target_violation",
    "generation_violation_below",
    "outflow_violation_above",
    "outflow_violation_below",
    "storage_violation_below",
    "turbined_violation_below",
    "water_withdrawal_violation",
)


def entities(records):
    """The records, with the fields that cobre wants of every entity."""
    common = {"operational_start_date": "2000-01-01"}
    return [{"id": k, "name": str(k)} | common | record for k, record in enumerate(records)]


def reservoir(system, k):
    turbine, below = system["turbine_capacity"][k], system["downstream"][k]
    ranges = {
        "min_turbined_m3s": 0,
        "max_turbined_m3s": turbine,
        "min_generation_mw": 0,
        "max_generation_mw": turbine * system["productivity"][k],
    }
    return {
        "downstream_id": below if below >= 0 else None,
        "reservoir": {"min_storage_hm3": 0, "max_storage_hm3": HM3 * system["storage"][k]},
        "outflow": {"min_outflow_m3s": 0},
        "generation": ranges | {"model": "constant_productivity"},
        "unit_groups": [ranges | {"id": 0, "name": "turbines", "bus_id": system["bus"][k]}],
    }


def physical_files(system):
    """The contents of the folder system/."""
    size = dict.fromkeys(["direct_mw", "reverse_mw"], system["line_capacity"])
    plants = zip(system["plant_bus"], system["plant_price"], system["plant_capacity"], strict=True)
    always = {"start_stage_id": 0, "end_stage_id": None, "model": "constant_productivity"}
    production = [
        {
            "hydro_id": k,
            "selection_mode": "stage_ranges",
            "stage_ranges": [always | {"productivity_mw_per_m3s": productivity}],
        }
        for k, productivity in enumerate(system["productivity"])
    ]
    listed = {
        "buses": [{} for _ in system["load"]],
        "hydros": [reservoir(system, k) for k in range(len(system["storage"]))],
        "lines": [
            {"source_bus_id": a, "target_bus_id": b, "capacity": size} for a, b in system["lines"]
        ],
        "thermals": [
            {"bus_id": bus, "cost_per_mwh": price, "generation": {"min_mw": 0, "max_mw": most}}
            for bus, price, most in plants
        ],
    }
    files = {f"system/{kind}": {kind: entities(records)} for kind, records in listed.items()}
    return files | {"system/hydro_production_models": {"production_models": production}}


def study_files(system, seconds, seed):
    """The settings, the prices, the first volumes and the stages."""
    stages, outcomes, _ = np.shape(system["inflow_noise"])
    days = [str(date(2030, 1, 1) + timedelta(DAYS * t)) for t in range(stages + 1)]
    limits = [
        {"type": "time_limit", "seconds": seconds},
        {"type": "iteration_limit", "limit": 2000},
    ]
    hydro = {"spillage_cost": system["spill_price"], "turbined_cost": system["turbine_price"]}
    hydro |= {f"{name}_cost": PROHIBITIVE for name in UNUSED_VIOLATIONS} | {"diversion_cost": 0.1}
    volumes = enumerate(system["initial_storage"])
    block = {"num_openings": outcomes, "blocks": [{"id": 0, "name": "month", "hours": HOURS}]}
    return {
        "config": {
            "training": {
                "selection": {"method": "sampled", "forward_passes": 2},
                "stopping_mode": "any",
                "stopping_rules": limits,
                "scenario_source": {"seed": seed, "openings": {"source": "file"}},
            },
            "simulation": {"enabled": False},
            "modeling": {"inflow_non_negativity": {"method": "none"}},
        },
        "penalties": {
            "bus": {
                "deficit_segments": [{"depth_mw": None, "cost": system["deficit_price"]}],
                "excess_cost": system["excess_price"],
            },
            "line": {"exchange_cost": system["exchange_price"]},
            "non_controllable_source": {"curtailment_cost": 0.005},
            "hydro": hydro,
        },
        "initial_conditions": {
            "storage": [{"hydro_id": k, "value_hm3": HM3 * volume} for k, volume in volumes],
            "filling_storage": [],
        },
        "stages": {
            "policy_graph": {"type": "finite_horizon", "annual_discount_rate": 0},
            "stages": [
                block | {"id": t, "start_date": days[t], "end_date": days[t + 1]}
                for t in range(stages)
            ],
        },
    }


def long_table(keys, **columns):
    """A table with a row for each entry of the arrays, whose axes are named by `keys`."""
    places = np.indices(np.shape(next(iter(columns.values()))))
    index = {
        key: axis.astype(np.int32 if key.endswith("_id") else np.uint32)
        for key, axis in zip(keys, places, strict=True)
    }
    return pyarrow.table({name: np.ravel(values) for name, values in (index | columns).items()})


def scenario_tables(system):
    """The contents of the folder scenarios/."""
    loads = np.tile(system["load"], (len(system["inflow_mean"]), 1))
    inflows = {"mean_m3s": system["inflow_mean"], "std_m3s": system["inflow_deviation"]}
    openings = "stage_id", "opening_index", "entity_index"
    return {
        "inflow_seasonal_stats": long_table(["stage_id", "hydro_id"], **inflows),
        "load_seasonal_stats": long_table(["stage_id", "bus_id"], mean_mw=loads, std_mw=0 * loads),
        "noise_openings": long_table(openings, value=system["inflow_noise"]),
    }


def main(path, seconds, threads, seed):
    system = {name: array.tolist() for name, array in np.load(path).items()}
    history = []
    with tempfile.TemporaryDirectory() as folder:
        for part in "system", "scenarios":
            Path(folder, part).mkdir()
        files = physical_files(system) | study_files(system, float(seconds), int(seed))
        for name, content in files.items():
            Path(folder, f"{name}.json").write_text(json.dumps(content))
        for name, table in scenario_tables(system).items():
            file = Path(folder, "scenarios", f"{name}.parquet")
            pyarrow.parquet.write_table(table, file, compression="none")
        began = time.perf_counter()

        def record(progress):
            history.append([time.perf_counter() - began, progress["lower_bound"] / HOURS])

        cobre.run.run(folder, threads=int(threads), on_iteration=record)
    print(json.dumps(history))


if __name__ == "__main__":
    main(*sys.argv[1:])
