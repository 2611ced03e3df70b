"""The model restated in units in which its numbers are moderate, whatever the user's units are.

Every unit is a power of two, so scaling and unscaling change no digit. The randoms keep their
values, and so do integer variables. Solvers, checks and tolerances see only the scaled model.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints, changed
from msplan.lowering.magnitudes import Magnitudes, image
from msplan.lowering.whole_tape import WholeTape
from msplan.model import risk
from msplan.model.definition import ModelDefinition, StageDefinition, StageUnits
from msplan.model.sharing import array_key
from msplan.model.tape import Op, Tape

# In bits. A typical variable becomes 32 and a typical cost term 1,024, so that the absolute part
# of a tolerance is small beside them.
_TYPICAL, _TYPICAL_COST = 5, 10
TYPICAL_VALUE, TYPICAL_COST = 2.0**_TYPICAL, 2.0**_TYPICAL_COST
_WIDEST_COSTS = 27  # The least cost term is raised to 1, unless that takes the median past this.
_RESIDUE = 40  # A cost term this far below the median is rounding in the user's own arithmetic.


@dataclass(frozen=True)
class Units:
    """What 1 in the scaled model is in the user's: of cost, and of each state element."""

    cost: float
    states: Floats


def scaled(
    definition: ModelDefinition, states: dict[int, tuple[Ints, Ints]], initial: dict[int, Floats]
) -> tuple[ModelDefinition, Units]:
    """`states[node]` has the node's state symbols, and the number of the element that each is.

    `initial[node]` is a first stage's incoming state.
    """
    nodes = list(states)
    whole = WholeTape([definition.stages[node] for node in nodes])
    first = dict(zip(nodes, whole.first_symbol.tolist(), strict=False))
    symbols = np.concatenate([first[node] + own for node, (own, _) in states.items()])
    elements = np.concatenate([numbers for _, numbers in states.values()])
    unknown_of = np.arange(whole.tape.size)
    unknown_of[symbols] = whole.tape.size + elements
    starting = [first[node] + definition.stages[node].tape.symbols(Op.INCOMING) for node in initial]
    sizes = Magnitudes(
        whole, unknown_of, (np.concatenate(starting), np.concatenate(list(initial.values())))
    )

    is_whole = np.isin(unknown_of, unknown_of[whole.integer])
    of_symbols, of_arguments = _symbol_units(whole, sizes, is_whole)
    of_rows = _row_units(whole, sizes, of_symbols, is_whole)
    cost = _cost_unit(sizes.cost_terms)
    units = Units(cost, np.ones(elements.max(initial=-1) + 1))
    units.states[elements] = of_symbols[symbols]
    stages = list(definition.stages)
    restated = _restated(whole, of_symbols, of_arguments, of_rows, cost)
    for node, stage in zip(nodes, restated, strict=True):
        stages[node] = stage
    bound = None if definition.bound is None else definition.bound / cost
    first_risk = risk.in_unit(definition.first_stage_risk, cost)
    twin = replace(definition, stages=tuple(stages), bound=bound, first_stage_risk=first_risk)
    return twin, units


def variable_units(stage: StageDefinition) -> Floats:
    symbols = stage.tape.symbols(Op.VARIABLE)
    return np.ones(len(symbols)) if stage.units is None else stage.units.symbols[symbols]


def constraint_units(stage: StageDefinition) -> Floats | float:
    """Of the constraints' rows, in order."""
    if stage.units is None or not stage.constraints:
        return 1.0
    return np.concatenate([stage.units.rows[block.span] for block in stage.constraints])


def _exponent(sizes: Floats) -> Floats:
    return np.where(np.isfinite(sizes), np.floor(sizes + 0.5) - _TYPICAL, 0.0)


def _symbol_units(whole: WholeTape, sizes: Magnitudes, is_whole: Bools) -> tuple[Floats, Floats]:
    """Of symbols, and of their arguments. A function of scaled arguments is itself scaled."""
    of_symbols = np.where(whole.decided & ~is_whole, _exponent(sizes.symbols), 0.0)
    of_arguments = np.zeros(whole.tape.arguments.shape[0])
    for layer, terms in sizes.layers:
        own = _exponent(np.maximum(terms.largest(sizes.symbols), terms.data))
        own = own.reshape(-1, layer.arity)
        if layer.op == Op.MAX:
            own[:] = of_symbols[layer.symbols, None]
        elif layer.op not in (Op.PRODUCT, Op.POWER):
            own[:] = 0.0
        own[~whole.decided[layer.symbols]] = 0.0
        of_symbols[layer.symbols] = image(layer, own)
        of_arguments[whole.tape.argument_rows(layer.symbols)] = own.ravel()
    return np.exp2(of_symbols), np.exp2(of_arguments)


def _row_units(whole: WholeTape, sizes: Magnitudes, of_symbols: Floats, is_whole: Bools) -> Floats:
    """By a row's largest continuous term: a big M on a binary would hide the others."""
    continuous = sizes.rows.largest(np.where(is_whole, -np.inf, sizes.symbols))
    largest = np.where(continuous > -np.inf, continuous, sizes.rows.largest(np.log2(of_symbols)))
    largest = np.where(largest > -np.inf, largest, sizes.rows.data)
    units = np.where(whole.capped | whole.floored, np.exp2(_exponent(largest)), 1.0)
    units[whole.limit_rows] = of_symbols[whole.limit_symbols]
    return units


def _cost_unit(terms: Floats) -> float:
    """Penalties may outnumber the costs that matter, so the least term counts beside the median.

    It is a power of four, since curvature is kept as a square root.
    """
    if not len(terms):
        return 1.0
    median = float(np.quantile(terms, 0.5, method="lower"))
    least = max(terms[terms >= median - _RESIDUE].min(), median - _WIDEST_COSTS)
    return float(4.0 ** np.floor(min(median - _TYPICAL_COST, least) / 2))


def _restated(
    whole: WholeTape, of_symbols: Floats, of_arguments: Floats, of_rows: Floats, cost: float
) -> list[StageDefinition]:
    def entries(matrix: sparse.csr_array, by_row: Floats | float) -> Floats:
        by_row = np.repeat(np.broadcast_to(by_row, matrix.shape[0]), np.diff(matrix.indptr))
        return matrix.data * of_symbols[matrix.indices] / by_row

    data = (
        entries(whole.costs, cost),
        entries(whole.rows, of_rows),
        entries(whole.tape.arguments, of_arguments),
    )
    lower, upper = whole.lower / of_symbols, whole.upper / of_symbols
    starts = np.concatenate([stage.start for stage in whole.stages]) / of_symbols
    first_symbol, first_row = whole.first_symbol.tolist(), whole.first_row.tolist()
    stages, used, tapes = [], [0, 0, 0], dict[tuple, Tape]()
    shared: dict[tuple, sparse.csr_array] = {}  # What like stages share, they go on sharing.
    for number, stage in enumerate(whole.stages):
        matrices = []
        for kind, matrix in enumerate((stage.cost, stage.rows, stage.tape.arguments)):
            start, used[kind] = used[kind], used[kind] + len(matrix.data)
            numbers = data[kind][start : used[kind]]
            if (content := (id(matrix), array_key(numbers))) not in shared:
                shared[content] = changed(matrix, data=numbers)
            matrices.append(shared[content])
        own = slice(*first_symbol[number : number + 2])
        rows = slice(*first_row[number : number + 2])
        if (key := (id(stage.tape), id(matrices[2]))) not in tapes:
            tapes[key] = replace(stage.tape, arguments=matrices[2])
        stages.append(
            changed(
                stage,
                cost=matrices[0],
                rows=matrices[1],
                tape=tapes[key],
                lower=lower[own],
                upper=upper[own],
                start=starts[own],
                risk=risk.in_unit(stage.risk, cost),
                units=StageUnits(of_symbols[own], of_rows[rows], cost),
            )
        )
    return stages
