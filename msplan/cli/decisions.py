"""A stage's decisions as tables. Arrays with the same labels stand side by side."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats
from msplan.policy import text

# What fits a terminal's screen.
_MOST_ROWS, _MOST_COLUMNS, _MOST_TABLES = 12, 5, 6


@dataclass(frozen=True)
class Quantity:
    """A named scalar or array, with a label for each element."""

    name: str
    labels: Sequence[str]
    values: Floats


def tables(quantities: Sequence[Quantity], units: Mapping[str, str], *, brief: bool) -> str:
    """With `brief`, a long array shows only its largest elements, and what is left out is named."""
    scalars = [one for one in quantities if not one.values.ndim]
    arrays = [one for one in quantities if one.values.ndim]
    zero = [one.name for one in arrays if brief and not one.values.any()]
    by_labels = defaultdict(list)
    for one in arrays:
        if one.name not in zero:
            by_labels[tuple(one.labels)].append(one)
    groups: list[list[Quantity]] = []
    for labels, alike in by_labels.items():
        width = 1 if brief and len(labels) > _MOST_ROWS else _MOST_COLUMNS
        groups += [alike[at : at + width] for at in range(0, len(alike), width)]

    left_out = []
    if brief:
        left_out += scalars[2 * _MOST_ROWS :]
        left_out += [one for group in groups[_MOST_TABLES:] for one in group]
        scalars, groups = scalars[: 2 * _MOST_ROWS], groups[:_MOST_TABLES]
    parts = [_scalars(scalars, units)] if scalars else []
    parts += [_side_by_side(group, units, brief=brief) for group in groups]
    if zero:
        parts.append(f"  All zero: {text.some(zero)}.")
    if left_out:
        parts.append(f"  Not shown: {text.some([one.name for one in left_out])}. --json has all.")
    return "\n\n".join(parts)


def _heading(name: str, units: Mapping[str, str]) -> str:
    return f"{name} ({units[name]})" if name in units else name


def _scalars(scalars: list[Quantity], units: Mapping[str, str]) -> str:
    first, *rest = ([_heading(one.name, units), text.number(float(one.values))] for one in scalars)
    return text.columns(first, rest)


def _side_by_side(group: list[Quantity], units: Mapping[str, str], *, brief: bool) -> str:
    labels, values = group[0].labels, [one.values.ravel() for one in group]
    shown, remark = np.arange(len(labels)), ""
    if brief and len(labels) > _MOST_ROWS:
        sizes, used = np.abs(values[0]), np.count_nonzero(values[0])
        if used <= _MOST_ROWS:
            shown, remark = np.flatnonzero(sizes), f"The other {len(labels) - used:,} are zero."
        else:
            shown = np.argsort(-sizes, kind="stable")[: _MOST_ROWS // 2]
            remark = f"These are the largest of {len(labels):,}. --json has all."
    cells = [map(text.aligned(column[shown], 6), column[shown]) for column in values]
    rows = zip([labels[at] for at in shown.tolist()], *cells, strict=True)
    table = text.columns(["", *(_heading(one.name, units) for one in group)], rows)
    return f"{table}\n  {remark}" if remark else table
