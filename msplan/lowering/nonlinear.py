"""The terms of a program that are beyond linear rows and a quadratic cost."""

from dataclasses import dataclass

from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.lowering.intervals import Range
from msplan.model.tape import Tape


@dataclass(frozen=True, eq=False)
class NonlinearTerms:
    """`cost` adds to the objective, and `rows` to the program's first rows: forms over `tape`.

    The tape's `column_symbols` read the program's `columns`, whose starting values are `start`
    (NaN for none). Its `data_symbols` read `randoms`, which an outcome replaces. `ranges` are
    its symbols', and are given only if the program is scaled and was shown convex within them.
    """

    tape: Tape
    cost: sparse.csr_array
    rows: sparse.csr_array
    column_symbols: Ints
    columns: Ints
    start: Floats
    data_symbols: Ints
    randoms: Floats
    ranges: Range | None = None
