"""Labels on an array's axes: reading them, aligning by them and indexing with them."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Ints
from msplan.errors import mistake
from msplan.model.misuse import require_plain_index

MAX_ELEMENTS = 50_000_000
_UNIT = re.compile(r"\s(\([^()]*\)|\[[^][]*\])\s*$")


class Labels(tuple):
    """One axis's labels, with a lookup that is built once."""

    @cached_property
    def position(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self)}


Axes = tuple[Labels | None, ...]
Shape = tuple[int, ...]


def read_shape(name: str, given: Any) -> tuple[Shape, Axes]:
    """A tuple is several axes. An axis is a length, or a list or Series of labels."""
    if type(given) is tuple and not given:
        return (), ()
    if isinstance(given, tuple) and given and all(isinstance(part, str) for part in given):
        given = list(given)
    require_plain_index(given)
    lengths, axes = [], []
    for axis in given if isinstance(given, tuple) else (given,):
        labels = None
        if isinstance(axis, Iterable) and not isinstance(axis, str | set | pd.DataFrame):
            labels = _distinct(name, axis)
        elif not isinstance(axis, int | np.integer) or axis < 0:
            raise mistake(
                f"{axis!r} cannot be an axis of {name!r}. Give a length such as 3, or a list of "
                "labels; give bounds by keyword, as in lower=0."
            )
        lengths.append(int(axis) if labels is None else len(labels))
        axes.append(labels)
    if math.prod(lengths) > MAX_ELEMENTS:
        raise mistake(f"{name!r} has shape {tuple(lengths)}, over {MAX_ELEMENTS:,} elements.")
    return tuple(lengths), tuple(axes)


def _distinct(name: str, axis: Iterable) -> Labels:
    labels = Labels(label.item() if isinstance(label, np.generic) else label for label in axis)
    if not all(isinstance(label, Hashable) for label in labels):
        raise mistake(f"Each label of {name!r} must be a string, a number or a tuple of those.")
    if len(labels.position) < len(labels):
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise mistake(f"The labels of {name!r} repeat {_some(repeated)}. Make them distinct.")
    return labels


class NumberedIndex(Labels):
    """A pandas index of whole numbers: row numbers, unless the other axis is labelled by them."""


class Selection(Labels):
    """Part of an axis. Two of these go by position, as `x[1:] - x[:-1]` is meant to."""


def labels_of_index(index: pd.Index) -> Labels | None:
    if not pd.api.types.is_integer_dtype(index.dtype):
        return Labels(index)
    if isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1:
        return None
    return NumberedIndex(index)


def alignment(target: Labels | None, given: Labels | None) -> Ints | None:
    """The order that puts `given` in line with `target`, or None to go by position."""
    if target is None or given is None or target is given or target == given:
        return None
    if isinstance(target, Selection) and isinstance(given, Selection):
        return None
    shorter = min(target, given, key=len)
    if len(target) != len(given) and len(shorter) == 1 and isinstance(shorter, Selection):
        return None
    if len(target) == len(given) and target.position.keys() == given.position.keys():
        return np.array([given.position[label] for label in target])
    if _loosely(target).isdisjoint(_loosely(given)):
        return None
    missing = [label for label in target if label not in given.position]
    extra = [label for label in given if label not in target.position]
    raise mistake(
        f"The labels match only in part: one side alone has {_some(missing)}, the other alone "
        f"{_some(extra)}. Select the same labels on both sides, or go by position with "
        ".to_numpy() on a table and .reshape(x.shape) on an expression."
    )


def require_right_axis(given: Labels | None, met: Labels | None, axes: Axes) -> None:
    """Labels that are foreign to the axis that they meet must not be those of another."""
    if given is None or met is None or not given.position.keys().isdisjoint(met.position):
        return
    if any(other and other.position.keys() == given.position.keys() for other in axes):
        raise mistake(
            f"The labels {_some(given)} meet the axis of {_some(met)}, but are those of another "
            "axis. Transpose one side with .T, or go by position with .to_numpy() on a table."
        )


def _loosely(labels: Labels) -> set[Hashable]:
    """Without letter case, or a unit in brackets such as a spreadsheet's header has."""
    return {
        _UNIT.sub("", label).strip().casefold() if isinstance(label, str) else label
        for label in labels
    }


def lasting(labels: Labels | None) -> Labels | None:
    """The labels that a result takes over from an operand."""
    return None if isinstance(labels, NumberedIndex) else labels


def resolve_key(key: Any, axes: Axes, *, by_label: bool) -> tuple[tuple, Axes | None]:
    """A numpy key for a key that may hold labels, and the result's labels where they are clear."""
    parts = list(key) if isinstance(key, tuple) else [key]
    if len(axes) == 1 and len(parts) > 1 and axes[0] and _is_label(key, axes[0]):
        parts = [key]
    for at, part in enumerate(parts):
        if part is Ellipsis:
            used = sum(other is not None for other in parts) - 1
            parts[at : at + 1] = [slice(None)] * (len(axes) - used)
            break
    remaining = list(axes)
    kept: list[Labels | None] = []
    for at, part in enumerate(parts):
        labels = remaining.pop(0) if part is not None and remaining else None
        if group := _group(part, labels):
            parts[at] = np.array(list(group.values()))
            kept.append(Labels(group))
            continue
        parts[at] = positions = _positions(part, labels, by_label)
        if part is None:
            kept.append(None)
        elif isinstance(part, slice) or np.ndim(positions) == 1:
            kept.append(_selected(labels, part, positions) if labels else None)
        elif np.ndim(positions) > 1:
            return tuple(parts), None
    if len(parts) > 2 and any(np.ndim(part) for part in parts):
        return tuple(parts), None
    return tuple(parts), (*kept, *remaining)


def _group(part: Any, labels: Labels | None) -> dict[Hashable, int]:
    """Where the tuple labels that start with `part` are, by the rest of each, as in pandas."""
    if not isinstance(part, str) or labels is None or part in labels.position:
        return {}
    return {
        label[1] if len(label) == 2 else label[1:]: position
        for position, label in enumerate(labels)
        if isinstance(label, tuple) and len(label) > 1 and label[0] == part
    }


def _is_label(key: tuple, labels: Labels) -> bool:
    plain = not any(isinstance(part, slice | list | np.ndarray) for part in key)
    return plain and key in labels.position


def _selected(labels: Labels, part: Any, positions: Any) -> Labels | None:
    if isinstance(part, slice):
        if part.step not in (None, 1):
            return None
        return labels if part.start is None and part.stop is None else Selection(labels[part])
    if positions.dtype == bool and len(positions) == len(labels):
        return Selection(labels[position] for position in np.flatnonzero(positions))
    # Anything but a list or Index of labels gathers, as in angle[links.source], and has no labels.
    named = isinstance(part, list | pd.Index) and all(label in labels.position for label in part)
    if named and len(set(part)) == len(part) and [labels.position[x] for x in part] == [*positions]:
        return Selection(part)
    return None


def _positions(part: Any, labels: Labels | None, by_label: bool) -> Any:
    if isinstance(part, slice) and str in (type(part.start), type(part.stop)):
        raise mistake("Slices take positions, not labels. Give a list of labels instead.")
    if part is None or isinstance(part, slice):
        return part
    if isinstance(part, str | tuple) or not isinstance(part, Iterable):
        numbered = isinstance(part, int | np.integer) and not (by_label and labels)
        return part if numbered else _position(part, labels)
    array = np.asarray(part)
    if array.dtype == bool:
        order = (
            alignment(labels, labels_of_index(part.index)) if isinstance(part, pd.Series) else None
        )
        return array if order is None else array[order]
    if array.dtype.kind in "iu" and not (by_label and labels):
        return array
    return np.array([_position(label, labels) for label in part], np.int64)


def _position(label: Any, labels: Labels | None) -> int:
    if labels is None:
        raise mistake(f"This axis has no labels, so index it by whole numbers, not by {label!r}.")
    if label not in labels.position:
        raise mistake(f"There is no label {label!r} on this axis, which has {_some(labels)}.")
    return labels.position[label]


def element_labels(shape: Shape, axes: Axes) -> list[str]:
    """`SE,2` for each element in turn; one empty string for a scalar."""
    each = (labels or range(length) for length, labels in zip(shape, axes, strict=True))
    return [",".join(map(str, labels)) for labels in product(*each)]


def _some(labels: Iterable[Hashable], most: int = 6) -> str:
    shown = [repr(label) for label in labels]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more or "nothing"
