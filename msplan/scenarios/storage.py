"""Graphs and fitted models as plain JSON."""

import json
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from msplan.errors import InputError, ModelError
from msplan.scenarios.values import is_pandas
from msplan.validation import read_bytes

Loaded = TypeVar("Loaded")
VERSION = 1


def encode(value: Any) -> Any:
    """`value` as strict JSON. What has no such form is kept as its repr."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(entry) for entry in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value))}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key), encode(entry)] for key, entry in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": encode(value.tolist())}
    if is_pandas(value, "Series"):
        return {"series": encode(value.tolist()), "labels": encode(value.index.tolist())}
    return repr(value)


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(entry) for entry in value]
    match value:
        case {"float": text}:
            return float(text)
        case {"tuple": entries}:
            return tuple(decode(entries))
        case {"dict": pairs}:
            return dict(decode(pairs))
        case {"array": entries}:
            return np.array(decode(entries))
        case {"series": entries, "labels": labels}:
            import pandas as pd

            return pd.Series(decode(entries), index=decode(labels))
    return value


def write_text(path: str | Path, text: str) -> None:
    """Replace the file in one step, so that a failed write leaves the old one whole."""
    path = Path(path)
    partial = path.parent / f".{path.name}.{os.getpid()}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_text(text, encoding="utf-8", newline="")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def save(path: str | Path, kind: str, content: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format": f"msplan {kind}", "version": VERSION, **content}))


def load(path: str | Path, readers: Mapping[str, Callable[[dict[str, Any]], Loaded]]) -> Loaded:
    """Read a file of one of the kinds that `readers` names."""
    wanted = " or ".join(readers)
    try:
        content = json.loads(read_bytes(Path(path)))
        kind = content["format"].removeprefix("msplan ")
        if kind not in readers:
            raise InputError(f"{path} holds a {kind}, not a {wanted}.")
        if content["version"] > VERSION:
            raise InputError(f"{path} was written by a newer msplan. Upgrade to read it.")
        return readers[kind](content)
    except ModelError as error:
        raise InputError(f"{path} is damaged: {str(error).partition(': ')[2]}") from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not a saved {wanted}, or is damaged ({error!r}).") from None
