"""Users' numbers and probabilities, checked, and the scale on which distances are measured."""

import sys
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.errors import mistake
from msplan.tolerances import PROBABILITY_SUM


def is_pandas(value: object, kind: str) -> bool:
    """Whether `value` is a `Series` or `DataFrame`, without importing pandas to find out."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def labels_of(index: Any) -> tuple[Any, ...] | None:
    """The labels of a pandas index, or None if it only numbers its entries."""
    labels = tuple(index.tolist())
    return None if labels == tuple(range(len(labels))) else labels


def default_names(count: int) -> tuple[str, ...]:
    return ("value",) if count == 1 else tuple(f"value[{i}]" for i in range(count))


def finite_array(values: Any, what: str) -> Floats:
    try:
        array = np.asarray(values)
    except ValueError:
        raise mistake(f"{what} has rows of different lengths.") from None
    if array.dtype.kind not in "biuf":
        for entry in np.asarray(values, dtype=object).flat:
            if isinstance(entry, str | bytes | complex) or not hasattr(entry, "__float__"):
                missing = entry is None or type(entry).__name__ == "NAType"
                found = "a missing value" if missing else f"{entry!r:.60}"
                raise mistake(f"{what} must hold only numbers, but holds {found}.")
    try:
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise mistake(f"{what} must hold only numbers: {error}.") from None
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        value = np.atleast_1d(array)[tuple(place)]
        where = f"at position {place.tolist()}"
        if is_pandas(values, "DataFrame"):
            row, column = values.index.tolist()[place[0]], values.columns.tolist()[place[1]]
            where += f", in row {row!r} and column {column!r}"
        raise mistake(f"{what} holds {value} {where}. Fill or drop such entries.")
    return array


def checked_probabilities(probabilities: Any, count: int, what: str) -> Floats:
    """`count` probabilities that sum to one; equal ones for None."""
    if probabilities is None:
        return np.full(count, 1 / count)
    array = finite_array(probabilities, f"the probabilities of {what}")
    if array.shape != (count,):
        raise mistake(f"{what} needs a list of {count} probabilities, not shape {array.shape}.")
    if array.min() < 0:
        raise mistake(f"{what} has a negative probability, {array.min():g}.")
    total = array.sum()
    if abs(total - 1) > PROBABILITY_SUM:
        raise mistake(f"the probabilities of {what} sum to {total:.9g}, not 1.")
    # Rounding is left alone, so that probabilities read back exactly as they were saved.
    return array if abs(total - 1) < 1e-13 else array / total


def spread(values: Floats, probabilities: Floats | None = None) -> Floats:
    """Standard deviations along the first axis; 1 for a series that does not vary."""
    mean = np.average(values, axis=0, weights=probabilities)
    deviation = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=probabilities))
    return np.where(deviation > 1e-9 * np.abs(mean), deviation, 1.0)


def squared_distances(points: Floats, centres: Floats) -> Floats:
    origin = centres.mean(axis=0)  # Far from the origin, the expansion below would cancel.
    points, centres = points - origin, centres - origin
    squares = points @ (-2 * centres.T)
    squares += (points**2).sum(axis=1)[:, None]
    squares += (centres**2).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


def nearest_centre(points: Floats, centres: Floats) -> np.ndarray:
    """For each point, the index of the nearest centre."""
    rows = max(1, 2**20 // len(centres))
    nearest = np.empty(len(points), dtype=np.int64)
    for start in range(0, len(points), rows):
        block = slice(start, start + rows)
        nearest[block] = squared_distances(points[block], centres).argmin(axis=1)
    return nearest


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise mistake(f"a seed must be a whole number, at least 0, not {seed!r}.") from None
