"""What a method has found, and its log, as JSON, packed arrays and CSV."""

import csv
import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from msplan.core.cost_to_go import CostToGo
from msplan.core.method import Result
from msplan.model.definition import ModelDefinition
from msplan.runs.arrays import Packer, Unpacker
from msplan.runs.model_reading import require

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
    users: dict[CostToGo, list[int]] = {}
    for node, cost_to_go in result.costs_to_go.items():
        users.setdefault(cost_to_go, []).append(int(node))
    content = {
        "decision": arrays.put_optional(result.decision, float),
        "futures": [
            {
                "nodes": nodes,
                "curvature_factor": arrays.put(cost_to_go.factor, float),
                "floor": plain(cost_to_go.lower_bound),
                "thetas": int(cost_to_go.parts),
                "bits": arrays.put(cost_to_go.bits, np.int64),
                "cut_coefficients": arrays.put(cost_to_go.cuts.coefficients, float),
                "cut_heights": arrays.put(cost_to_go.cuts.intercepts, float),
            }
            for cost_to_go, nodes in users.items()
        ],
        "memory": {name: arrays.put(array) for name, array in result.memory.items()},
    }
    return content, arrays.to_npz()


def decode_result(
    summary: dict[str, Any], policy: dict[str, Any], npz: bytes, model: ModelDefinition
) -> Result:
    arrays, summary, sign = Unpacker(npz, copies=True), restored(summary), model.sign
    costs_to_go: dict[int, CostToGo] = {}
    for content in policy["futures"]:
        costs_to_go |= dict.fromkeys(map(int, content["nodes"]), _future(content, arrays))
    require(all(-1 <= node < len(model.stages) for node in costs_to_go), "a node for each future")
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
    )


def _future(content: dict[str, Any], arrays: Unpacker) -> CostToGo:
    factor = arrays.take(content["curvature_factor"], float, (None, None))
    bits = arrays.take(content["bits"], np.int64, (None, 3))
    parts = int(content["thetas"])
    width = factor.shape[1] + int(bits[:, 2].sum()) + parts
    coefficients = arrays.take(content["cut_coefficients"], float, (None, width))
    heights = arrays.take(content["cut_heights"], float, (len(coefficients),))
    spelled = (bits[:, 0] >= 0) & (bits[:, 0] < factor.shape[1]) & (bits[:, 2] <= _MOST_BITS)
    require(parts > 0 and spelled.all() and (bits[:, 2] >= 0).all(), "cuts that fit their states")
    cost_to_go = CostToGo(factor, float(restored(content["floor"])), parts, bits)
    cost_to_go.extend(coefficients, heights)
    return cost_to_go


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
