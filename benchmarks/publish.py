"""Run jobs of a suite, and merge their records into the results that ship with sdpgym.

    python benchmarks/publish.py hard RUNS --agents dp,ppo --only LostSales,Tiger-0.3
    python benchmarks/publish.py quick RUNS --references
    python benchmarks/publish.py hard RUNS OTHER_RUNS

Each run is stored in the first folder as it ends, so the same command resumes. A job that is
published already is not run again, unless --again is given. Without --agents or --references
nothing is run, and the folders are only merged. They may come from other machines, and from
`sdpgym bench --suite ... --out`. Only finished runs of sdpgym's own agents are taken, and only
while they are jobs of the suite as it stands.
"""

import argparse
import functools
from dataclasses import replace
from pathlib import Path

from sdpgym.agent.lookup import find_problem
from sdpgym.agent.registry import applicable
from sdpgym.sweeps.planning import plan, reference_planner
from sdpgym.sweeps.published import published_path, read_published, write_published
from sdpgym.sweeps.records import read_records
from sdpgym.sweeps.suites import suite
from sdpgym.sweeps.sweep import sweep

TIMEOUT = 24 * 3600


def possible_jobs(chosen):
    """By its key, each job of our agents that the suite can hold, in the suite's order."""
    jobs = []
    for entry in chosen.entries:
        problem, alone = (
            find_problem(entry.problem, entry.parameters),
            replace(chosen, entries=(entry,)),
        )
        own = plan(alone, [kind.name for kind in applicable(problem)], curves=False)
        planner = next(job for job in own if job.agent == reference_planner(problem).name)
        jobs += [replace(planner, ranked=False), *own]
    return {job.key: job for job in jobs if not job.runs_users_code}


def merge(name, jobs, folders):
    """Write the suite's file, with the folders' runs in place of any that it holds for a job."""
    path = published_path(name)
    held = read_published(path) if path.exists() else []
    found = read_records(folder for folder in folders if any(folder.rglob("*.result.json.gz")))
    records = {
        record.job.key: record
        for record in [*held, *found]
        if record.status == "done" and record.processor_seconds is not None
    }
    kept = [replace(records[key], job=job) for key, job in jobs.items() if key in records]
    write_published(path, name, kept)
    print(f"{path.name} holds {len(kept)} runs in {path.stat().st_size / 1e6:.2f} MB.")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suite")
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--agents", default="", help="run these, where they apply")
    parser.add_argument("--references", action="store_true", help="run the planners, unranked")
    parser.add_argument("--only", help="these entries, by label or problem")
    parser.add_argument("--seeds", type=int, help="only so many of the suite's seeds")
    parser.add_argument("--again", action="store_true", help="also jobs that are published")
    parser.add_argument("--workers", type=int, default=1)
    given = parser.parse_args()

    whole = suite(given.suite)
    chosen = whole.only(given.only.split(",")) if given.only else whole
    if given.agents or given.references:
        path = published_path(whole.name)
        done = {r.job.key for r in read_published(path)} if path.exists() else set()
        wanted = [
            job
            for job in possible_jobs(chosen).values()
            if (job.agent in given.agents.split(",") if job.ranked else given.references)
            if job.seed < (given.seeds or whole.seeds) and (given.again or job.key not in done)
        ]
        notice = functools.partial(print, flush=True)
        sweep(wanted, given.folders[0], given.workers, None, TIMEOUT, notice)
    merge(whole.name, possible_jobs(whole), given.folders)


if __name__ == "__main__":
    main()
