"""The one door from this room to `files`, which is built on it: saving and opening runs."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from msplan.errors import Error, InputError
from msplan.model.definition import ModelDefinition
from msplan.runs.run import Run

if TYPE_CHECKING:
    from msplan.runs.folder import RunWriter

Folder = str | os.PathLike[str]


def writer(folder: Folder, *, overwrite: bool, resume: bool | None = None) -> "RunWriter":
    from msplan.runs.folder import RunWriter

    return RunWriter(folder, overwrite=overwrite, resume=resume)


def read(folder: Folder) -> Run:
    from msplan.runs.folder import load_run

    return load_run(folder)


def require_same_model(saved: ModelDefinition, now: ModelDefinition, remedy: str) -> None:
    from msplan.runs.folder import model_difference

    if (difference := model_difference(saved, now)) is not None:
        raise InputError(
            f"This is not the model that the run was trained on: {difference}. {remedy}"
        )


def save_failed_stage(error: Error, beside: Folder | None) -> None:
    """Write the stage behind an error as an LP file, and say in the error where that is."""
    from msplan.solvers.highs.files import write_lp

    if error.stage is None:
        return
    with suppress(OSError, Error):  # The error itself matters more than the file.
        if beside is None:
            path = Path(tempfile.mkdtemp(prefix="msplan-"), "failed-stage.lp")
        else:
            path = Path(f"{Path(beside)}.failed-stage.lp")
            path.parent.mkdir(parents=True, exist_ok=True)
        program, columns, rows = error.stage
        write_lp(program, columns, rows, path)
        error.args = (f"{error}\nThe stage is saved as {path}",)
    error.stage = None


def is_same_model(one: ModelDefinition, other: ModelDefinition) -> bool:
    from msplan.runs.folder import model_difference

    return model_difference(one, other) is None
