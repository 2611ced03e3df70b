"""Finding the price states of a model as it was written.

A price is a state element that equalities fix from earlier prices and randoms, and that multiplies
a decision. It may enter only the objective, and only linearly. The cost-to-go is concave in it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Ints
from msplan.lowering.model import LoweredModel
from msplan.model.definition import StageDefinition
from msplan.model.forms import ONE
from msplan.model.tape import Op, Tape, reads


class NotAPrice(Exception):
    """A state that multiplies a decision breaks one of those rules. The text is a clause."""


class Fixed(NamedTuple):
    """The variables that one stage's equalities or bounds fix, given some incoming states.

    `tape` is the stage's, with each of `variables` computed from the form that fixes it. `rows`
    are those equalities, or -1. `is_known` marks every symbol that no free decision affects.
    """

    tape: Tape
    variables: Ints
    rows: Ints
    is_known: Bools


@dataclass(frozen=True)
class Prices:
    """By node: what is fixed, and which of its symbols are to be data. `is_price` is by element."""

    fixed: dict[int, Fixed]
    as_data: dict[int, Bools]
    is_price: Bools


def find_prices(model: LoweredModel) -> Prices | None:
    """None if the model is convex as it is, or has no product that prices would mend."""
    stages = {node: model.definition.stages[node] for node in model.definition.reachable}
    tapes = {id(stage.tape): stage.tape for stage in stages.values()}
    patterns = {
        (tape.ops.tobytes(), tape.arguments.indices.tobytes()): tape
        for tape in tapes.values()
        if len(tape.symbols(Op.PRODUCT))
    }
    if not any(len(_bilinear(tape)) for tape in patterns.values()) or model.doubt is None:
        return None

    is_exogenous = np.ones(len(model.units.states), bool)
    while True:
        count = is_exogenous.sum()
        fixed = {}
        for node, stage in stages.items():
            fixed[node] = _fixed(stage, is_exogenous[model.incoming_elements(node)])
            link = model.links[node]
            is_exogenous[link.elements] &= fixed[node].is_known[link.symbols]
        if is_exogenous.sum() == count:
            break

    factors = {node: _known_factors(stage.tape, fixed[node]) for node, stage in stages.items()}
    if not any(marked.any() for marked in factors.values()):
        return None
    prices = _closed(model, fixed, factors, is_exogenous)
    for node, stage in stages.items():
        _require_only_in_cost(stage, fixed[node], prices.is_price[model.incoming_elements(node)])
    return prices


def _bilinear(tape: Tape) -> Ints:
    """The products in which both factors hold decisions or states."""
    products, decided = tape.symbols(Op.PRODUCT), tape.depends_on(Op.VARIABLE, Op.INCOMING)
    holds = reads(tape.arguments, decided)[tape.argument_rows(products)]
    return products[holds.reshape(-1, 2).all(axis=1)]


def readers(tape: Tape, symbols: Ints) -> Bools:
    """Which symbols are, or read, these."""
    marked = np.zeros(tape.size, bool)
    marked[symbols] = True
    for layer in tape.layers:
        marked[layer.symbols] |= reads(layer.arguments, marked).reshape(-1, layer.arity).any(axis=1)
    return marked


def _fixed(stage: StageDefinition, is_given: Bools) -> Fixed:
    tape, is_variable = stage.tape, stage.tape.ops == Op.VARIABLE
    equal = [block.indices for block in stage.constraints if block.sense == "=="]
    numbers = np.concatenate([np.empty(0, np.int64), *equal])
    equalities = stage.rows[numbers]
    equalities.eliminate_zeros()

    variables = np.flatnonzero(is_variable & (stage.lower == stage.upper))
    rows, at = np.full(len(variables), -1), np.arange(len(variables))
    forms = [sparse.csr_array((stage.lower[variables], (at, 0 * at)), (len(at), tape.size))]
    is_free = is_variable.copy()
    is_free[variables], is_free[tape.symbols(Op.INCOMING)] = False, ~is_given
    while True:
        is_open = readers(tape, np.flatnonzero(is_free))
        left = sparse.csr_array(equalities * is_open)
        left.eliminate_zeros()
        single = np.flatnonzero(np.diff(left.indptr) == 1)
        single = single[is_variable[left.indices[left.indptr[single]]]]
        new, first = np.unique(left.indices[left.indptr[single]], return_index=True)
        if not len(new):
            return Fixed(_computing(tape, variables, forms), variables, rows, ~is_open)
        own = left[single[first]]
        forms.append(sparse.csr_array((own - equalities[single[first]]) * (1 / own.data)[:, None]))
        variables, rows = np.append(variables, new), np.append(rows, numbers[single[first]])
        is_free[new] = False


def _computing(tape: Tape, variables: Ints, forms: list[sparse.csr_array]) -> Tape:
    """The tape with each variable as its form times 1."""
    count = len(variables)
    ones = sparse.csr_array((np.ones(count), (np.arange(count), [ONE] * count)), (count, tape.size))
    ops, arity = tape.ops.copy(), tape.arity.copy()
    owners = np.concatenate([np.repeat(np.arange(tape.size), arity), variables, variables])
    arguments = sparse.vstack([tape.arguments, *forms, ones], "csr")
    ops[variables], arity[variables] = Op.PRODUCT, 2
    return with_depths(ops, arity, tape.exponent, arguments[np.argsort(owners, kind="stable")])


def with_depths(ops: Ints, arity: Ints, exponent: np.ndarray, arguments: sparse.csr_array) -> Tape:
    """A tape whose symbols may read later ones."""
    owner = np.repeat(np.repeat(np.arange(len(ops)), arity), np.diff(arguments.indptr))
    depth = np.minimum(arity, 1)
    while (depth[owner] <= depth[arguments.indices]).any():
        np.maximum.at(depth, owner, depth[arguments.indices] + 1)
    return Tape(ops, arity, depth, exponent, arguments)


def _known_factors(tape: Tape, fixed: Fixed) -> Bools:
    """The symbols of one known factor of each bilinear product: one free of states, if any is."""
    rows = tape.argument_rows(_bilinear(tape))
    is_known = ~reads(tape.arguments, ~fixed.is_known)[rows]
    is_constant = ~reads(tape.arguments, fixed.tape.depends_on(Op.INCOMING, Op.VARIABLE))[rows]
    merit = (1 * is_known + is_constant).reshape(-1, 2)
    chosen = rows.reshape(-1, 2)[np.arange(len(merit)), merit.argmax(axis=1)]
    marked = np.zeros(tape.size, bool)
    marked[tape.arguments[chosen[merit.any(axis=1)]].indices] = True
    return marked


def _closed(
    model: LoweredModel, fixed: dict[int, Fixed], factors: dict[int, Bools], is_exogenous: Bools
) -> Prices:
    """With all that those factors follow from, such as lags, and all that follows from that."""
    is_price, as_data = np.zeros_like(is_exogenous), {}
    while True:
        count = is_price.sum()
        for node, own in fixed.items():
            elements, link = model.incoming_elements(node), model.links[node]
            states = own.tape.symbols(Op.INCOMING)
            marked = factors[node] | (readers(own.tape, states[is_price[elements]]) & own.is_known)
            is_price[link.elements] |= marked[link.symbols] & is_exogenous[link.elements]
            marked[link.symbols] |= is_price[link.elements]
            as_data[node] = own.tape.needed_by(sparse.csr_array(marked[None]))
            is_price[elements] |= as_data[node][states]
        if is_price.sum() == count:
            break
    for node, own in fixed.items():
        link, states = model.links[node], own.tape.symbols(Op.INCOMING)
        follows = readers(own.tape, states[is_price[model.incoming_elements(node)]])
        if (mixed := follows[link.symbols] & ~is_price[link.elements]).any():
            stage = model.definition.stages[node]
            raise NotAPrice(
                f"the state {symbol_name(stage, link.symbols[mixed][0])} follows a price in "
                f"{stage.title}, and decisions elsewhere. A price may enter only the objective"
            )
    return Prices(fixed, as_data, is_price)


def _require_only_in_cost(stage: StageDefinition, fixed: Fixed, is_price: Bools) -> None:
    states = stage.tape.symbols(Op.INCOMING)[is_price]
    is_priced = reads(stage.rows, readers(fixed.tape, states))
    is_priced[fixed.rows[fixed.rows >= 0]] = False
    for block in (*stage.constraints, *stage.limits):
        if is_priced[block.span].any():
            raise NotAPrice(
                f"the state {symbol_name(stage, states[0])} multiplies a decision, and so may "
                f"enter only the objective, but {block.title} ({block.line}) also depends on it. "
                "Move that term into the objective, or put the price on a lattice"
            )


def symbol_name(stage: StageDefinition, symbol: int) -> str:
    blocks = (*stage.variables, *stage.incoming)
    return next(repr(b.name) for b in blocks if b.first <= symbol < b.first + b.size)
