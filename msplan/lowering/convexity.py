"""Whether a stage can be shown convex in its incoming state and its decisions together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats
from msplan.lowering.dcp import directions
from msplan.lowering.intervals import Range, ranges
from msplan.lowering.program import Part, Program
from msplan.lowering.stage import LoweredStage, quadratic_part
from msplan.lowering.terms import QUADRATIC, only
from msplan.model.tape import Op, reads

_FLAT = 1e-11  # Negative curvature this small, beside the terms that make it, is rounding.
_DENSE_SIZE = 500
_CAUSES = {
    Op.PRODUCT: "a product of two expressions that both hold decisions or states",
    Op.POWER: "a power, root or division that bends the wrong way, or whose base may change sign",
    Op.EXP: "an exponential that is being made large",
    Op.LOG: "a logarithm that is being made small",
    Op.SIN: "a sine",
    Op.COS: "a cosine",
    Op.MAX: "an abs or maximum that is being made large, or a minimum that is being made small",
}


@dataclass(frozen=True)
class Doubt:
    """Why a stage is not known to be convex. `is_certain`: it is known not to be."""

    line: str
    reason: str
    is_certain: bool


def convexity_doubt(stage: LoweredStage) -> Doubt | None:
    """None if the stage, with any integers relaxed, is convex by the composition rules."""
    if _is_sum_of_squares(stage):
        return None
    analysis, definition = stage.analysis, stage.definition
    where = f"of {definition.title}"
    yes, no = np.ones(1, bool), np.zeros(1, bool)
    subject = f"the objective {where}"
    if doubt := _doubt(stage, definition.cost, yes, no, definition.cost_line, subject):
        return doubt
    rows, capped, floored = analysis.rows, analysis.capped, analysis.floored
    if not _offenders(stage, rows, capped, floored).any():
        return None
    curved = reads(rows, analysis.degree >= QUADRATIC)
    written = sum(block.size for block in definition.constraints)
    blocks = [(span, b.line, f"{b.title} {where}") for b, span in stage.row_spans.items()]
    blocks.append((slice(written, None), definition.cost_line, f"a maximum {where}"))
    for span, line, subject in blocks:
        if curved[span].any() and (
            doubt := _doubt(stage, rows[span], capped[span], floored[span], line, subject)
        ):
            return doubt
    return None


def _is_sum_of_squares(stage: LoweredStage) -> bool:
    """Whether the rows are linear, and no square in the cost ever has a negative weight."""
    program = stage.program
    if program.nonlinear is not None or (program.weight < 0).any():
        return False
    if not len(program.varying.at("weight")):
        return True
    return not stage.incoming_as_data and stage.table[:, program.varying.span("weight")].min() >= 0


def marked_if_convex(stage: LoweredStage) -> LoweredStage:
    """A scaled stage that is shown convex gets the `ranges` that let tangents solve it."""
    terms = stage.program.nonlinear
    if terms is None or stage.definition.units is None or convexity_doubt(stage) is not None:
        return stage
    analysis = stage.analysis
    inputs = Range(np.full(terms.tape.size, -np.inf), np.full(terms.tape.size, np.inf))
    for own, known in zip(inputs, analysis.ranges, strict=True):
        own[terms.column_symbols] = known[stage.column_of >= 0]
        own[terms.data_symbols] = known[analysis.tape.symbols(Op.RANDOM)]
    terms = replace(terms, ranges=ranges(terms.tape, inputs))
    return replace(stage, program=replace(stage.program, nonlinear=terms))


def _offenders(stage: LoweredStage, forms: sparse.csr_array, down: Bools, up: Bools) -> Bools:
    analysis = stage.analysis
    pushed = directions(analysis.tape, analysis.ranges, analysis.decided, forms, down, up)
    return pushed.against_curvature


def _doubt(
    stage: LoweredStage, forms: sparse.csr_array, down: Bools, up: Bools, line: str, subject: str
) -> Doubt | None:
    if not _offenders(stage, forms, down, up).any():
        return None
    # The rules fail x'Qx term by term, so its Hessian decides; they then judge only the rest.
    degree = stage.analysis.degree
    quadratic, rest = only(forms, degree == QUADRATIC), only(forms, degree > QUADRATIC)
    for symbol in np.flatnonzero(_offenders(stage, rest, down, up))[:1]:
        cause = _CAUSES[Op(stage.analysis.tape.ops[symbol])]
        return Doubt(line, f"{subject} cannot be shown convex: it has {cause}", False)
    for row in np.flatnonzero(np.diff(quadratic.indptr)):
        for sign in [1.0] * int(down[row]) + [-1.0] * int(up[row]):
            if not _is_convex(*quadratic_part(stage, sign * quadratic[[row]])):
                alone = rest[[row]].nnz == 0
                verdict = "is not convex" if alone else "cannot be shown convex"
                cause = "a product, or a square with the wrong sign"
                return Doubt(line, f"{subject} {verdict}: it has {cause}", alone)
    return None


def distinct_outcomes(
    program: Program, table: Floats, parts: tuple[Part, ...]
) -> Iterator[tuple[Program, Bools]]:
    """The program under each outcome that differs in these parts, and the outcomes like it."""
    relevant = np.hstack([table[:, program.varying.span(part)] for part in parts])
    if not relevant.shape[1]:
        yield program, np.ones(len(table), bool)
        return
    _, firsts, kind = np.unique(relevant, axis=0, return_index=True, return_inverse=True)
    for at, first in enumerate(firsts):
        yield program.realise(table[first]), kind.ravel() == at


def _is_convex(program: Program, table: Floats) -> bool:
    outcomes = distinct_outcomes(program, table, ("factor", "weight"))
    return all(_is_semidefinite(outcome) for outcome, _ in outcomes)


def _is_semidefinite(program: Program) -> bool:
    if (program.weight >= 0).all():
        return True
    size = program.factor.power(2).T @ np.abs(program.weight)
    if np.isnan(size).any():
        return False
    used = np.flatnonzero(size)
    scale = sparse.diags_array(size[used] ** -0.5)
    hessian = scale @ program.hessian()[used][:, used] @ scale
    shifted = hessian + _FLAT * sparse.eye_array(len(used))
    if len(used) <= _DENSE_SIZE or shifted.nnz > len(used) ** 2 / 10:
        return bool((np.linalg.eigvalsh(shifted.toarray()) > 0).all())
    from scipy.sparse.linalg import splu

    try:  # With pivots kept to the diagonal, their signs are the eigenvalues'.
        options = {"SymmetricMode": True}
        lu = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    except RuntimeError:
        return False
    return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all())
