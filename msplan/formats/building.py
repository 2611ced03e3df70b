"""What the readers share in turning a file's arrays into a stage."""

import operator
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.errors import InputError, warn
from msplan.model.expression import Expression
from msplan.model.stage import Stage
from msplan.tolerances import PROBABILITY_SUM

COMPARISONS = {"==": operator.eq, "<=": operator.le, ">=": operator.ge}
INFINITE = 1e20  # Files write a huge number, such as 1e30, for no limit.
# How far from 1 probabilities may sum: each may be rounded to three decimals, within these limits.
_SLACK_PER_OUTCOME, _LEAST_SLACK, _MOST_SLACK = 0.0005, 0.011, 0.05


def normalised(probabilities: Any, what: str) -> Floats:
    """Probabilities that were printed with few digits, scaled to sum to 1."""
    array = np.asarray(probabilities, float)
    total = array.sum()
    if (array < 0).any():
        raise InputError(f"{what} has a negative probability, {array.min():g}.")
    if not abs(total - 1) <= np.clip(_SLACK_PER_OUTCOME * array.size, _LEAST_SLACK, _MOST_SLACK):
        raise InputError(f"The probabilities of {what} sum to {total:.6g}. Make them sum to 1.")
    if abs(total - 1) > PROBABILITY_SUM:
        warn(f"The probabilities of {what} sum to {total:.8g}. They were scaled to sum to 1.")
    return array if abs(total - 1) < 1e-13 else array / total


def scattered(values: Expression, positions: Any, size: int) -> Expression:
    """A vector of `size` with each of `values` added in at its position."""
    count = len(positions)
    return sparse.csr_array((np.ones(count), (positions, np.arange(count))), (size, count)) @ values


def products(
    symbols: Expression, rows: Ints, left: Ints, right: Ints, weights: Floats, size: int
) -> Any:
    """For each of `size` rows, its sum of `weight * symbols[left] * symbols[right]`."""
    total: Any = np.zeros(size)
    # Apart, because a vector times itself is seen as squares, whose convexity is plain.
    for chosen in (left == right, left != right):
        if chosen.any():
            terms = symbols[left[chosen]] * symbols[right[chosen]]
            total = scattered(weights[chosen] * terms, rows[chosen], size) + total
    return total


def write_like(stage: Stage, written: Stage) -> None:
    """Give `stage`, which has only its randoms so far, all else that `written` has.

    Both began with randoms of the same names and shapes. The parts are shared, not rebuilt.
    """
    own, draft = stage._draft, written._draft.copy()
    draft.title = draft.recorder.title = own.title
    draft._randoms, draft._samples = own._randoms, own._samples
    draft.states = {name: copy(state) for name, state in draft.states.items()}
    for state in draft.states.values():
        state._draft = draft
    stage._draft = draft


def constrain(stage: Stage, rows: Expression, names: Any, sense: str, name: str) -> None:
    """Compare `rows` with zero, under labels that reach the duals and the messages."""
    if len(names):
        zeros = pd.Series(0.0, pd.Index(names, dtype=object))
        stage.constrain(COMPARISONS[sense](rows, zeros), name)
