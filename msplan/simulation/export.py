"""A simulation's tables as CSV files, in which users' text stays text."""

import codecs
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from msplan.errors import InputError
from msplan.simulation.result import Simulation

NAMES = ("costs.csv", "summary.csv", "table.csv")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def require_room(folder: Path, *, overwrite: bool) -> None:
    for path in (folder / name for name in NAMES):
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another --out, or add --overwrite.")


def write_simulation(result: Simulation, folder: Path) -> None:
    costs = pd.DataFrame({"path": result._path_names, "total": result.costs})
    if result.probabilities is not None:
        costs["probability"] = result.probabilities
    folder.mkdir(parents=True, exist_ok=True)
    for name, pieces in zip(NAMES, ([costs], [result.summary()], result.tables()), strict=True):
        write_csv(pieces, folder / name)


def write_csv(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    """The pieces one below another. The file appears only once it is whole.

    Excel needs a byte-order mark to read accents. Plain ASCII gets none, as it trips other readers.
    """
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("w+b") as file:
            is_marked = False
            for number, piece in enumerate(pieces):
                content = _as_text(piece).to_csv(header=number == 0, index=False).encode()
                if not (is_marked or content.isascii()):
                    file.seek(0)
                    content, is_marked = codecs.BOM_UTF8 + file.read() + content, True
                    file.seek(0)
                file.write(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    words = [name for name, kind in table.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    guarded = {}
    for name in words:
        codes, cells = pd.factorize(table[name], use_na_sentinel=False)
        guarded[name] = np.array([spreadsheet_text(cell) for cell in cells], object)[codes]
    return table.assign(**guarded).rename(columns=spreadsheet_text)


def spreadsheet_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if not isinstance(cell, str) or not cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return cell
    return cell if cell.removeprefix("-").replace(".", "", 1).isdigit() else f"'{cell}"
