"""The benchmarks and experiments reach into private code, so only running them shows they work."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"
TOPICS = runpy.run_path(str(SCRIPTS / "benchmark.py"))["TOPICS"]
EXPERIMENTS = {
    "cost_of_reliability": "--network 4 --samples 2000 --paths 2000",
    "hock_schittkowski": "--every 58 --seeds 1 --iterations 2 5",
    "liu_ma": "",
    "sampling_rules": "--seeds 1 --solves 2000",
    "scacopf_samples": "--sizes 2 --iterations 2 --contingencies 4",
}
pytestmark = pytest.mark.slow


def printed(folder, script, *arguments):
    command = [sys.executable, SCRIPTS / script, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("topic", TOPICS)
def test_a_benchmark_prints_its_tables(topic, tmp_path):
    assert "\n|---|" in printed(tmp_path, "benchmark.py", topic, "--quick")


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_draws_its_plot(name, tmp_path):
    printed(tmp_path, f"experiments/{name}.py", *EXPERIMENTS[name].split())
    assert "Plotly.newPlot" in (tmp_path / f"{name}.html").read_text("utf-8")
