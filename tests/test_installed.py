"""msplan works once installed, away from the checkout and in a folder that cannot be written."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest

from msplan.formats.cases import bundled_cases

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("installed")]


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *map(str, arguments)], check=True)


class Installed:
    def __init__(self, source, folder):
        self.site = folder / "site"
        pip("install", "--no-deps", "--target", self.site, source)
        self.before = self.files()
        for path in [self.site, *self.before]:
            path.chmod(path.stat().st_mode & ~0o222)

    def files(self):
        return set(self.site.rglob("*"))

    def python(self, folder, *arguments):
        environment = os.environ | {"PYTHONPATH": str(self.site)}
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        # The modes do not stop root, so look too.
        assert self.files() == self.before
        return done.stdout

    def msplan(self, folder, line):
        return json.loads(self.python(folder, "-m", "msplan", *line.split(), "--json"))


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    return Installed(next(folder.glob("*.whl")), folder)


@pytest.mark.parametrize("case", bundled_cases())
def test_each_case_goes_from_init_to_report(from_wheel, case, tmp_path):
    home = from_wheel.python(tmp_path, "-c", "import msplan; print(msplan.__file__)")
    assert home.startswith(str(from_wheel.site))
    from_wheel.msplan(tmp_path, f"init {case} mine")
    method = from_wheel.msplan(tmp_path, "check mine/model.py")["method"]
    trained = from_wheel.msplan(tmp_path, "train mine/model.py")
    assert trained["method"] == method
    if trained["status"] == "iterations":  # A default run may stop short, if it says so.
        assert "short of its target" in trained["notes"][-1] and trained["gap"] < 0.015
    else:
        assert trained["status"] in ("optimal", "gap", "local")
    low, high = from_wheel.msplan(tmp_path, "simulate")["interval"]
    assert abs(trained["objective"] - (low + high) / 2) <= 2 * (high - low) + 0.02 * abs(low)
    from_wheel.msplan(tmp_path, "report")
    assert (tmp_path / "runs/mine/report.html").stat().st_size < 10_000_000


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest wheels are for older Pythons")
def test_the_lowest_declared_versions_do_the_main_job(tmp_path):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [requirement.partition(",")[0].replace(">=", "==") for requirement in declared]
    venv.create(tmp_path / "venv")
    python = tmp_path / "venv" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    pip("--python", python, "install", "--no-compile", "--only-binary=:all:", *lowest, ROOT)
    environment = os.environ | {"PYTHONPATH": "", "MSPLAN_CACHE": str(tmp_path / "cache")}
    command = [python, ROOT / "tests/support/main_job.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_an_install_from_a_git_url(tmp_path):
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    installed = Installed(f"git+{ROOT.as_uri()}", tmp_path)
    bound = installed.msplan(tmp_path, "train hydrothermal")["bound"]
    assert installed.msplan(tmp_path, "simulate")["mean"] == pytest.approx(bound, rel=0.1)
