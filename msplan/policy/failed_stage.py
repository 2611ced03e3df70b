"""The problem behind a failed solve, saved for the user to open in a solver."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from msplan.errors import Error
from msplan.runs.folder import Folder
from msplan.solvers.highs.files import write_lp


@contextmanager
def saving_failed_stage(beside: Folder | None = None) -> Iterator[None]:
    """Write the stage behind an error as an LP file, and say in the error where that is."""
    try:
        yield
    except Error as error:
        stage, error.stage = error.stage, None
        if stage is not None:
            with suppress(OSError, Error):  # The error itself matters more than the file.
                if beside is None:
                    path = Path(tempfile.mkdtemp(prefix="msplan-"), "failed-stage.lp")
                else:
                    path = Path(f"{Path(beside)}.failed-stage.lp")
                    path.parent.mkdir(parents=True, exist_ok=True)
                program, columns, rows = stage
                write_lp(program, columns, rows, path)
                error.args = (f"{error}\nThe stage is saved as {path}",)
        raise
