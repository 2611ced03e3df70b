"""Where runs go, and which is meant, when the user names no folder."""

import re
from itertools import count
from pathlib import Path

from msplan.errors import InputError
from msplan.runs.store import MANIFEST
from msplan.validation import did_you_mean

RUNS = Path("runs")


def unused_folder(name: str) -> Path:
    folders = (RUNS / (name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if not folder.exists())


def latest_run(name: str | None = None) -> Path:
    """The one saved last, of those called `name` if that is given."""
    pattern = re.compile(".*" if name is None else rf"{re.escape(name)}(-\d+)?")
    saved = [file for file in RUNS.glob(f"*/{MANIFEST}") if pattern.fullmatch(file.parent.name)]
    if not saved:
        raise InputError(
            f"There is no such run in {RUNS}/. Give its folder, or run `msplan train`."
        )
    return max(saved, key=lambda file: file.stat().st_mtime_ns).parent


def is_run(source: str | Path) -> bool:
    return (Path(source) / MANIFEST).is_file()


def similar_run(given: Path) -> str:
    """`did_you_mean` for what is no run: a model's file, a bare name or a misspelt folder."""
    saved = [file.parent for file in RUNS.glob(f"*/{MANIFEST}")]
    return did_you_mean(str(RUNS / given.stem), saved, 0.8)
