"""Two-stage linear models with many outcomes, to a gap of 0.01%, beside the first release.

That release gets five times our seconds. To let it finish, which takes about ten minutes:
`python -m benchmarks.two_stage_linear`.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.measure import print_table, public_data

ROOT, RELEASE, SMPS = Path(__file__).parents[2], "7a74983", public_data("smps")
PROBLEMS = {"20term": "20term/20.sto", "ssn": "ssn/ssn.sto", "storm": "storm/storm.sto"}
GAP, SIMULATED = 1e-4, "20term"
LONGEST = 3600.0  # Seconds, for a run that is meant to finish.


def run(quick: bool, patience: float = 5) -> None:
    if SMPS is None:
        print_table("Skipped", ["Needs"], [["MSPLAN_TEST_DATA, with the SMPS problems"]])
        return
    samples, paths = (10, 100) if quick else (1000, 10_000)
    ours = {
        name: _job(ROOT, SMPS / file, samples, GAP, LONGEST, paths if name == SIMULATED else 0)
        for name, file in PROBLEMS.items()
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        has_release = not quick and _unpack_release(folder)
        for name, now in ours.items():
            rows.append([name, "now", *_cells(now), ""])
            if has_release:
                limit = min(patience * now["seconds"], LONGEST)
                before = _job(folder, SMPS / PROBLEMS[name], samples, GAP, limit, 0)
                ratio = f"{before['seconds'] / now['seconds']:.3g}"
                ratio = ratio if before["status"] in ("gap", "optimal") else f"over {ratio}"
                rows.append([name, RELEASE, *_cells(before), ratio])
    print_table(
        f"{samples:,} samples, to a gap of {GAP:.2%}, on one core",
        ["Problem", "Version", "Seconds", "Iterations", "Bound", "Gap", "Times slower"],
        rows,
    )
    one = ours[SIMULATED]
    print_table(
        f"Simulating {paths:,} paths of {SIMULATED}",
        ["Seconds", "Share of its training", "Mean cost"],
        [[one["simulating"], one["simulating"] / one["seconds"], one["mean"]]],
    )


def _cells(found: dict) -> list[object]:
    gap = "not known" if found["gap"] is None else f"{found['gap']:.4%}"
    return [found["seconds"], found["iterations"], f"{found['bound']:,.8g}", gap]


def _unpack_release(folder: str) -> bool:
    archive = subprocess.run(["git", "archive", RELEASE, "msplan"], cwd=ROOT, capture_output=True)
    if not archive.returncode:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return not archive.returncode


def _job(source: str | Path, *arguments: object) -> dict:
    script = Path(__file__).with_name("two_stage_job.py")
    settings = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", script, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=settings))


if __name__ == "__main__":
    run(quick=False, patience=float("inf"))
