"""Which way a stage's cost and rows push each symbol: down if a smaller value may help."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Bools
from msplan.model.tape import Layer


class Pushes(NamedTuple):
    """The marks on a tape's symbols, filled in from the top down."""

    down: Bools
    up: Bools

    @classmethod
    def none(cls, size: int) -> "Pushes":
        return cls(*np.zeros((2, size), bool))

    def add(self, forms: sparse.csr_array, down: Bools, up: Bools) -> None:
        """`down` and `up` say how each of `forms` is pushed."""
        down, up = (np.repeat(rows, np.diff(forms.indptr)) for rows in (down, up))
        positive = forms.data > 0
        self.down[forms.indices[np.where(positive, down, up)]] = True
        self.up[forms.indices[np.where(positive, up, down)]] = True

    def through(self, layer: Layer, down: Bools, up: Bools, rising: Bools, falling: Bools) -> None:
        """Pass each symbol's pushes to its arguments. The slopes are as [symbol, argument]."""
        down, up = down[:, None], up[:, None]
        self.add(
            layer.arguments,
            ((down & ~falling) | (up & ~rising)).ravel(),
            ((up & ~falling) | (down & ~rising)).ravel(),
        )
