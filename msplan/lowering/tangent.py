"""A program's first-order picture at a point."""

from typing import NamedTuple

from scipy import sparse

from msplan.arrays import Floats


class Tangent(NamedTuple):
    """`rows` are the rows' activities, to hold against `row_lower` and `row_upper`."""

    cost: float
    gradient: Floats
    rows: Floats
    jacobian: sparse.csr_array
