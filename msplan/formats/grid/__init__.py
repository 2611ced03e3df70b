"""Power grids, from MATPOWER cases and Grid Optimization Challenge 1 folders."""

import os
from pathlib import Path

from msplan.errors import InputError
from msplan.formats.grid.challenge import read_challenge
from msplan.formats.grid.matpower import read_matpower
from msplan.formats.grid.network import Grid

__all__ = ["Grid", "read_grid"]


def read_grid(path: str | os.PathLike[str]) -> Grid:
    """A MATPOWER `.m` file, or a Challenge 1 folder or its `.raw` file. No code in them is run."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_grid takes the path of a file or folder, not {path!r:.60}.")
    source = Path(path).expanduser()
    if not os.path.exists(source):  # noqa: PTH110  Unlike pathlib, it takes any name.
        raise InputError(f"{source} does not exist.")
    if source.is_dir() or source.suffix.lower() in (".raw", ".rop", ".con"):
        return read_challenge(source)
    if source.suffix.lower() != ".m":
        raise InputError(
            f"{source} is not a grid file. Give a MATPOWER .m file, or a folder with a .raw, a "
            ".rop and a .con file."
        )
    return read_matpower(source)
