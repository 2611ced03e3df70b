"""One program as an LP or MPS file, through HiGHS's writers."""

import errno
import re
import unicodedata
from collections.abc import Sequence
from contextlib import chdir, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from msplan.errors import InputError
from msplan.files import distinct, plain_name, replacing
from msplan.lowering.program import Program

_BRACKETS = str.maketrans("[]", "()")
_FORBIDDEN = re.compile(r"[^A-Za-z0-9_(),.@]")
_MISREAD = re.compile(  # As a number, or as one of the formats' own words.
    r"[^a-z_]|e\d|inf|nan|(bounds?|free|end|st|s\.t\.|st\.|subject|such|gen|generals?|integers?"
    r"|bin|binary|binaries|semis?|sos|min|max|minimi[sz]e|maximi[sz]e|minimum|maximum|obj"
    r"|name|rhs|ranges|objsense)$",
    re.IGNORECASE,
)
_LONGEST_NAME = 200
_MARK = 1e-300  # A cost that stands in for zero while HiGHS writes.


def write_lp(
    program: Program,
    column_names: Sequence[str],
    row_names: Sequence[str],
    path: str | Path,
    *,
    sign: int = 1,
) -> None:
    """Write a realised program: as LP, or as MPS if the name ends in .mps or .mps.gz.

    With `sign` -1 the file maximises the negated cost.
    """
    path = Path(path)
    if program.nonlinear is not None:
        raise InputError(
            f"{path} cannot be written: it can hold a linear or quadratic objective and linear "
            "constraints, and this model has other terms. Write StochOptFormat (.sof.json)."
        )
    is_mps = plain_name(path).endswith(".mps")
    *columns, constant = _legal([*column_names, "constant"])
    highs = _loaded(program, columns, _legal(row_names), sign)
    if not is_mps:
        _move_constant_to_column(highs, constant)
    marked = _mark_empty_columns(highs, program) if is_mps else False
    last_word = b"endata" if is_mps else b"end"
    with replacing(path) as draft:
        # On Windows, HiGHS can open only a path in ASCII, which the draft's own name is.
        is_plain = str(draft).isascii()
        with nullcontext() if is_plain else chdir(draft.parent):
            highs.writeModel(str(draft) if is_plain else draft.name)
        with draft.open("rb") as file:  # HiGHS does not notice a failed write.
            file.seek(max(draft.stat().st_size - 16, 0))
            if file.read().lower().split()[-1:] != [last_word]:
                raise OSError(errno.EIO, "it came out incomplete, so the disk may be full")
        if marked:
            draft.write_bytes(draft.read_bytes().replace(f" {_MARK}\n".encode(), b" 0\n"))


def _move_constant_to_column(highs: Any, name: str) -> None:
    """In an LP file, Gurobi takes the objective's constant for the name of a variable."""
    if constant := highs.getObjectiveOffset()[1]:
        highs.changeObjectiveOffset(0.0)
        highs.addCol(constant, 1.0, 1.0, 0, [], [])
        highs.passColName(highs.getNumCol() - 1, name)


def _mark_empty_columns(highs: Any, program: Program) -> bool:
    """HiGHS leaves a column with no cost and no row out of COLUMNS, which other readers need."""
    has_rows = np.bincount(program.matrix.nonzero()[1], minlength=program.columns) > 0
    empty = np.flatnonzero(~has_rows & (np.array(highs.getLp().col_cost_) == 0)).astype(np.int32)
    highs.changeColsCost(len(empty), empty, np.full(len(empty), _MARK))
    return len(empty) > 0


def _legal(names: Sequence[str]) -> list[str]:
    def legal(name: str) -> str:
        letters = unicodedata.normalize("NFKD", name.translate(_BRACKETS))
        name = _FORBIDDEN.sub("_", "".join(c for c in letters if not unicodedata.combining(c)))
        return ("_" + name if not name or _MISREAD.match(name) else name)[:_LONGEST_NAME]

    return distinct(map(legal, names))


def _loaded(program: Program, columns: list[str], rows: list[str], sign: int) -> Any:
    import highspy

    model = highspy.HighsModel()
    lp, matrix = model.lp_, program.matrix.tocsc()
    lp.num_col_, lp.num_row_ = program.columns, program.rows
    lp.sense_ = highspy.ObjSense.kMinimize if sign > 0 else highspy.ObjSense.kMaximize
    lp.offset_ = sign * program.objective(np.zeros(program.columns))
    lp.col_cost_ = sign * (program.cost + program.factor.T @ (program.weight * program.offset))
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    lp.col_names_, lp.row_names_ = columns, rows
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    if program.integer.any():
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[integer] for integer in program.integer.tolist()]
    if program.is_quadratic:
        triangle, hessian = sparse.tril(sign * program.hessian(), format="csc"), model.hessian_
        hessian.dim_, hessian.format_ = program.columns, highspy.HessianFormat.kTriangular
        hessian.start_, hessian.index_ = triangle.indptr, triangle.indices
        hessian.value_ = triangle.data
    highs = highspy.Highs()
    options = {"output_flag": False, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}
    for option, value in options.items():
        highs.setOptionValue(option, value)
    if highs.passModel(model) == highspy.HighsStatus.kError:
        raise InputError("The program holds numbers too large to write. Run `msplan check`.")
    return highs
