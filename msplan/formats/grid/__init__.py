"""Power grids, from MATPOWER cases and Grid Optimization Challenge 1 folders."""

import os
from pathlib import Path

from msplan.errors import InputError
from msplan.formats.grid.challenge import read_challenge
from msplan.formats.grid.matpower import read_matpower
from msplan.formats.grid.network import Grid

__all__ = ["Grid", "read_grid"]


def read_grid(path: str | os.PathLike[str]) -> Grid:
    """Read a power grid. No code in its files is run.

    Parameters
    ----------
    path : str or Path
        A MATPOWER .m file, or a Challenge 1 folder or its .raw file.

    Examples
    --------
    >>> _ = Path("two.m").write_text('''
    ... mpc.baseMVA = 100;
    ... mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 80 20 0 0 1 1 0 230 1 1.1 0.9];
    ... mpc.gen = [1 0 0 90 -90 1 100 1 200 0];
    ... mpc.branch = [1 2 0.01 0.1 0 120 120 150 0 0 1];
    ... mpc.gencost = [2 0 0 3 0.02 15 0];
    ... ''')
    >>> list(ms.read_grid("two.m").contingencies)
    ['unit 1/1', 'branch 1-2/1']
    """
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
