"""The value of what follows the last stage, as ordinary variables and rows of that stage."""

from dataclasses import dataclass, field

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.errors import SOURCE, mistake
from msplan.model.definition import Constraint
from msplan.model.draft import Draft
from msplan.model.expression import Expression, Relation
from msplan.model.functions import concatenate, sum_squares
from msplan.model.labels import element_labels
from msplan.model.operand import Operand

END_VALUE = "end_value"
NOT_SLOPES = ("t", "regime", "kind", "intercept")  # The other columns of a table of cuts.


def slope_column(element: str) -> str:
    return f"{element}.outgoing" if element in NOT_SLOPES else element


@dataclass(frozen=True, eq=False)
class Ending:
    """A function of the state elements `names`: `|factor @ x|^2 / 2 + theta[0]`, where

        thetas @ theta >= intercepts + slopes @ [x, bits of x].

    Each row of `bits` is (element, its least value, binary digits above that). With `is_cost`
    false the numbers are in the sense of the model that ends on them, so for a profit the rows
    are `<=`. With `is_discounted` they hold the discount already.
    """

    names: list[str]
    intercepts: Floats
    slopes: Floats
    thetas: Floats
    factor: Floats | None = None
    bits: Ints = field(default_factory=lambda: np.empty((0, 3), np.int64))
    is_cost: bool = False
    is_discounted: bool = False
    line: str = ""


def with_ending(draft: Draft, ending: Ending, sign: int, discount: float) -> Draft:
    """A copy of the stage that also pays for the state that it leaves."""
    at_line = SOURCE.set(ending.line)
    try:
        return _with_ending(draft, ending, sign, 1.0 if ending.is_discounted else discount)
    finally:
        SOURCE.reset(at_line)


def _with_ending(original: Draft, ending: Ending, sign: int, discount: float) -> Draft:
    wanted = _matched(original, ending.names)
    sides = {name: original.states[name].outgoing._operand.forms for name, _ in wanted}
    draft = original.copy()

    def require(comparison: Relation) -> None:
        draft.add_rows(Constraint, None, comparison.difference, comparison.sense)

    def free(name: str, shape: tuple[int, ...]) -> Expression:
        draft.claim(name)
        layout = draft.layout(name, shape, (None,) * len(shape))
        bounds = draft.read_bounds(layout, None, None, False, None)
        return draft.add_variable(layout, *bounds, is_state=False)

    state = [
        Expression(Operand(draft.recorder, (1,), forms=sides[name].take(np.array([at]))))
        for name, at in wanted
    ]
    lifted = list(state)
    for element, least, count in ending.bits.tolist():
        digits = draft.add_fractions(f"{END_VALUE}_bits_{element}", (count,), integer=True)
        require(state[element] == least + digits @ 2.0 ** np.arange(count))
        lifted.append(digits)

    # The variables are in the model's sense, so that a simulation shows them as they are meant.
    value, parts = free(END_VALUE, ()), ending.thetas.shape[1]
    thetas: Expression = value * ending.thetas[:, 0]
    if parts > 1:
        thetas = thetas + ending.thetas[:, 1:] @ free(f"{END_VALUE}_parts", (parts - 1,))
    cuts = ending.intercepts + (ending.slopes @ concatenate(lifted) if lifted else 0.0)
    require(sign * thetas >= (1 if ending.is_cost else sign) * cuts)
    cost = sign * value
    if ending.factor is not None and len(ending.factor):
        cost = cost + sum_squares(ending.factor @ concatenate(state)) / 2
    total = Expression(Operand(draft.recorder, (), forms=draft.cost)) + discount * cost
    draft.cost, draft.cost_line = total._operand.rows, draft.cost_line or ending.line
    return draft


def _matched(draft: Draft, names: list[str]) -> list[tuple[str, int]]:
    """For each name, a state and one of its elements.

    Julia counts from 1, so an axis without labels may do so if all of the state's names do.
    """
    found: dict[str, tuple[str, int]] = {}
    given = set(names)
    for name, state in draft.states.items():
        own = state._layout.element_names()
        axes = zip(state.shape, state._layout.axes, strict=True)
        from_one = tuple(labels or range(1, length + 1) for length, labels in axes)
        julian = [f"{name}[{label}]" for label in element_labels(state.shape, from_one)]  # type: ignore[arg-type]
        if not given.issuperset(own) and given.issuperset(julian):
            own = julian
        found |= {element: (name, at) for at, element in enumerate(own)}
    if missing := [name for name in names if name not in found]:
        raise mistake(
            f"The cuts hold the state {missing[0]!r}, which {draft.title} lacks. It has "
            f"{', '.join(list(found)[:8]) or 'no states'}. States are matched by name: declare "
            "it, or rename that column of policy.cuts()."
        )
    return [found[name] for name in names]
