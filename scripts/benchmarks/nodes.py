"""Lattices, trees and long horizons, beside the first release, each job in a process of its own."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.linear import race_on_hydrothermal
from benchmarks.measure import print_table

ROOT, RELEASE = Path(__file__).parents[2], "7a74983"
LONGEST = 960  # Hours. Not far beyond, that release cannot train.
REPEATS = 3  # Of the jobs that now take too little time for one run to be telling.


def run(quick: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "msplan"], cwd=ROOT, capture_output=True
        )
        if not archive.returncode and not quick:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        _compare(quick, folder if Path(folder, "msplan").exists() else None)
    race_on_hydrothermal(*((6, 20) if quick else (24, 100)))


def _compare(quick: bool, release: str | None) -> None:
    week, year, depth = (12, 50, 4) if quick else (168, 8760, 8)

    def old(*job: object) -> dict:
        return _job(release, *job) if release else {}

    def row(title: str, before: float | None, now: float) -> list[object]:
        return [title, before or "-", now, before / now if before else "-"]

    small, large = (_job(ROOT, "train", "battery", 1e-3, week, nodes) for nodes in (10, 100))
    long = _job(ROOT, "train", "hourly", 1e-9, year)
    first = old("train", "battery", "inf", week, 10).get("first")
    rows = [
        row(f"Battery, 10 nodes x {week}: first iteration", first, small["first"]),
        row(f"  within 0.1% (iteration {small['iterations']})", first, small["close"]),
        row(f"  the same, 100 nodes (iteration {large['iterations']})", None, large["close"]),
        row(
            f"{year:,} hours: first iteration, in {long['megabytes']:.0f} MB",
            old("train", "hourly", "inf", year).get("first"),
            long["first"],
        ),
        row(f"  the optimum, {long['bound']:,.2f}", None, long["close"]),
    ]
    for title, job in (
        ("Battery", ("reuse", "battery", week, 10)),
        (f"{min(year, LONGEST)} hours", ("reuse", "hourly", min(year, LONGEST))),
        (f"SMPS tree of {2**depth - 1} nodes", ("tree", depth)),
        (f"SMPS chain of {min(year, LONGEST)} periods", ("chain", min(year, LONGEST))),
    ):
        before, runs = old(*job), [_job(ROOT, *job) for _ in range(1 if quick else REPEATS)]
        now = {key: statistics.median(one[key] for one in runs) for key in runs[0]}
        rows += [row(f"{title}: {key}", before.get(key), now[key]) for key in now if key != "bound"]
    print_table("Seconds on one core", ["Job", f"Commit {RELEASE}", "Now", "Times faster"], rows)


def _job(source: str | Path, *arguments: object) -> dict:
    command = [sys.executable, "-P", Path(__file__).with_name("node_jobs.py"), *map(str, arguments)]
    settings = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=settings))
