"""What a method has found, and its log, as JSON, packed arrays and CSV."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.cost_to_go import CostToGo
from msplan.core.method import Result
from msplan.core.saddle import SaddleCostToGo
from msplan.lowering.intervals import Range
from msplan.model.definition import ModelDefinition
from msplan.runs.arrays import Packer, Unpacker, require
from msplan.runs.parts import distinct

Log = list[dict[str, float | None]]
_MOST_BITS = 62


def plain(value: Any) -> Any:
    """`value` as strict JSON, which has no word for an infinite number."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value if value is None or isinstance(value, str | int | float) else str(value)


def restored(value: Any) -> Any:
    match value:
        case {"float": "inf" | "-inf" | "nan" as text} if len(value) == 1:
            return float(text)
        case dict():
            return {key: restored(entry) for key, entry in value.items()}
        case list():
            return [restored(entry) for entry in value]
    return value


def encode_summary(result: Result, sign: int) -> dict[str, Any]:
    """Values are in the user's sense, since people read this part."""
    interval = result.interval and [sign * end for end in result.interval][::sign]
    return plain(
        {
            "status": result.status,
            "bound": _signed(result.bound, sign),
            "objective": _signed(result.objective, sign),
            "interval": interval,
            "details": result.details,
            "notes": result.notes,
        }
    )


def _signed(value: float | None, sign: int) -> float | None:
    return None if value is None else sign * float(value)


def encode_policy(result: Result) -> tuple[dict[str, Any], bytes]:
    arrays = Packer()
    content = {
        "decision": arrays.put_optional(result.decision, float),
        "futures": _encode_by_shape(result.costs_to_go, arrays),
        "memory": {name: arrays.put(array) for name, array in result.memory.items()},
    }
    if result.decides_by:
        content["decides_by"] = _encode_by_shape(result.decides_by, arrays)
    return content, arrays.to_npz()


def _encode_by_shape(by_node: dict[int, CostToGo], arrays: Packer) -> list[dict[str, Any]]:
    alike: dict[Hashable, dict[int, CostToGo]] = defaultdict(dict)
    for node, one in sorted(by_node.items()):
        concave = one.concave.tobytes() if isinstance(one, SaddleCostToGo) else None
        alike[one.factor.shape, one.parts, one.bits.tobytes(), concave][node] = one
    return [_encode_costs_to_go(some, arrays) for some in alike.values()]


def _encode_costs_to_go(by_node: dict[int, CostToGo], arrays: Packer) -> dict[str, Any]:
    """Functions of one shape, with their cuts one below another."""
    functions = list(dict.fromkeys(by_node.values()))
    first, pools = functions[0], [one.cuts for one in functions]
    saddle = None
    if saddles := [one for one in functions if isinstance(one, SaddleCostToGo)]:
        saddle = {
            "concave": arrays.put(saddles[0].concave, np.int64),
            "limits": arrays.put([(*one.slopes, *one.domain) for one in saddles], float),
        }
    return {
        "saddle": saddle,
        "nodes": arrays.put(list(by_node), np.int32),
        "function": arrays.put(distinct(by_node.values())[1], np.int32),
        "curvature_factor": arrays.put_each(
            [one.factor for one in functions] if len(first.factor) else [first.factor]
        ),
        "floor": arrays.put([one.lower_bound for one in functions], float),
        "thetas": int(first.parts),
        "bits": arrays.put(first.bits, np.int64),
        "cut_counts": arrays.put([pool.count for pool in pools], np.int64),
        "cut_coefficients": arrays.put(np.concatenate([p.coefficients for p in pools]), float),
        "cut_heights": arrays.put(np.concatenate([pool.intercepts for pool in pools]), float),
    }


def decode_result(
    summary: dict[str, Any], policy: dict[str, Any], arrays: Unpacker, model: ModelDefinition
) -> Result:
    summary, sign = restored(summary), model.sign
    costs_to_go: dict[int, CostToGo] = {}
    decides_by: dict[int, CostToGo] = {}
    for content in policy["futures"]:
        costs_to_go |= _decode_costs_to_go(content, arrays)
    for content in policy.get("decides_by", ()):
        decides_by |= _decode_costs_to_go(content, arrays)
    require(all(-1 <= node < len(model.stages) for node in costs_to_go), "a node for each future")
    is_complete = not decides_by or decides_by.keys() == costs_to_go.keys()
    require(is_complete, "a function to decide by for each future")
    interval = None
    if summary["interval"] is not None:
        low, high = [sign * float(end) for end in summary["interval"]][::sign]
        interval = low, high
    return Result(
        status=str(summary["status"]),
        bound=_signed(summary["bound"], sign),
        objective=_signed(summary["objective"], sign),
        interval=interval,
        decision=arrays.take_optional(policy["decision"], float),
        costs_to_go=dict(sorted(costs_to_go.items())),
        details=dict(summary["details"]),
        memory={name: arrays.take(reference) for name, reference in policy["memory"].items()},
        notes=list(map(str, summary["notes"])),
        decides_by=dict(sorted(decides_by.items())),
    )


def _decode_costs_to_go(content: dict[str, Any], arrays: Unpacker) -> dict[int, CostToGo]:
    floors = arrays.take(content["floor"], float, (None,))
    factors = arrays.take_each(content["curvature_factor"], len(floors), (None, None))
    bits = arrays.take(content["bits"], np.int64, (None, 3))
    states, parts = factors[0].shape[1], int(content["thetas"])
    spelled = (bits[:, 0] >= 0) & (bits[:, 0] < states) & (bits[:, 2] <= _MOST_BITS)
    require(parts > 0 and spelled.all() and (bits[:, 2] >= 0).all(), "cuts that fit their states")
    functions = _empty_functions(content["saddle"], arrays, factors, floors, parts, bits)
    width = functions[0].lifted + parts
    counts = arrays.take(content["cut_counts"], np.int64, floors.shape)
    require((counts >= 0).all(), "a count of cuts")
    ends = list(accumulate(counts.tolist(), initial=0))
    coefficients = arrays.take(content["cut_coefficients"], float, (ends[-1], width))
    heights = arrays.take(content["cut_heights"], float, (ends[-1],))
    has_feasibility_cuts = not coefficients[:, -parts:].any(axis=1).all()
    for one, (start, end) in zip(functions, pairwise(ends), strict=True):
        # The pool alone is quicker, since it does not look for feasibility cuts.
        (one if has_feasibility_cuts else one.cuts).extend(
            coefficients[start:end], heights[start:end]
        )
    nodes = arrays.take(content["nodes"], np.int32, (None,)).tolist()
    return dict(zip(nodes, arrays.pick(functions, content["function"], len(nodes)), strict=True))


def _empty_functions(
    saddle: Any, arrays: Unpacker, factors: list[Floats], floors: Floats, parts: int, bits: Ints
) -> list[CostToGo]:
    states, pairs = factors[0].shape[1], zip(factors, floors.tolist(), strict=True)
    arrays.spend(len(floors) * (states + int(bits[:, 2].sum()) + parts))
    if saddle is None:
        return [CostToGo(factor, floor, parts, bits) for factor, floor in pairs]
    concave = arrays.take(saddle["concave"], np.int64, (None,))
    limits = arrays.take(saddle["limits"], float, (len(floors), 4, len(concave)))
    require(((concave >= 0) & (concave < states)).all(), "a state for each price or belief")
    return [
        SaddleCostToGo(*pair, concave=concave, slopes=Range(*own[:2]), domain=Range(*own[2:]))
        for pair, own in zip(pairs, limits, strict=True)
    ]


def encode_log(log: Log) -> bytes:
    columns = list(dict.fromkeys(name for row in log for name in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([columns] if columns else [])
    writer.writerows([_cell(row.get(name)) for name in columns] for row in log)
    return text.getvalue().encode()


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return str(int(value)) if isinstance(value, int | np.integer) else repr(float(value))


def decode_log(content: bytes) -> Log:
    rows = csv.reader(io.StringIO(content.decode()))
    columns = next(rows, [])
    return [dict(zip(columns, map(_number, row), strict=True)) for row in rows]


def _number(cell: str) -> float | None:
    if not cell:
        return None
    return int(cell) if cell.lstrip("-").isdigit() else float(cell)
