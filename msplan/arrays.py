"""Names for the array types that the rooms pass to each other, and a quick copy."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Holder = TypeVar("Holder")


def changed(original: Holder, **attributes: object) -> Holder:
    """A shallow copy that skips the constructor's checks, and keeps what was worked out so far.

    It is for objects that are made for each of many nodes, such as scipy's sparse arrays.
    """
    twin = object.__new__(type(original))
    vars(twin).update(vars(original), **attributes)
    return twin
