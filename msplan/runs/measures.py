"""Risk measures in a run. A run holds no code, so of a user's own it keeps only a trace."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msplan.model import risk

_PROBABILITIES = (0.02, 0.08, 0.15, 0.2, 0.25, 0.3)
_COSTS = (3.0, 2.0, -1.0, 1.5, 0.0, 0.5)
_SCALES = (1e-2, 1.0, 1e3, 1e6)


@dataclass(frozen=True)
class _Traced(risk._Absent):
    trace: tuple[float, ...] | None


def trace(measure: risk.Measure) -> tuple[float, ...] | None:
    """What a user's own measure makes of a few fixed lotteries: it shows changed parameters."""
    if isinstance(measure, _Traced):
        return measure.trace
    if not risk.to_text(measure).startswith("own:"):
        return None
    values = []
    try:
        with np.errstate(all="ignore"):
            for scale in _SCALES:
                costs = scale * np.array(_COSTS)
                weights, offset = measure.weigh(np.array(_PROBABILITIES), costs.copy())
                values.append(float(np.nan_to_num(np.asarray(weights) @ costs + offset)))
    except Exception:  # It may have been written for its own model's outcomes only.
        return None
    return tuple(values)


def encode_measure(measure: risk.Measure) -> dict[str, Any]:
    return {"measure": risk.to_text(measure), "trace": trace(measure)}


def decode_measure(content: dict[str, Any]) -> risk.Measure:
    measure = risk.from_text(content["measure"], saved=True)
    if isinstance(measure, risk._Absent):
        return _Traced(measure.name, content["trace"] and tuple(map(float, content["trace"])))
    return measure
