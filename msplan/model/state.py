"""A state: the one thing that passes from a stage to the next."""

from collections.abc import Callable
from typing import Any, NoReturn

from msplan.errors import mistake
from msplan.model.expression import Expression
from msplan.model.labels import Shape


class State:
    """`incoming` is what the stage receives, and `outgoing` what it decides to pass on.

    Each side enters the stage's problem when it is first used.
    """

    __pandas_priority__ = Expression.__pandas_priority__

    def __init__(self, name: str, shape: Shape, declare: Callable[[str], Expression]) -> None:
        self.name = name
        self.shape = shape
        self._declare = declare
        self._sides: dict[str, Expression] = {}

    @property
    def incoming(self) -> Expression:
        return self._side("incoming")

    @property
    def outgoing(self) -> Expression:
        return self._side("outgoing")

    def _side(self, side: str) -> Expression:
        if side not in self._sides:
            self._sides[side] = self._declare(side)
        return self._sides[side]

    def __repr__(self) -> str:
        return f"<State {self.name!r} of shape {self.shape}>"

    def _needs_a_side(self, *arguments: Any, **options: Any) -> NoReturn:
        raise mistake(
            f"{self.name!r} is a state, which has two values in a stage. Write .incoming for "
            "what the stage receives, or .outgoing for what it passes on."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _needs_a_side
    __truediv__ = __rtruediv__ = __pow__ = __matmul__ = __rmatmul__ = __abs__ = _needs_a_side
    __eq__ = __le__ = __ge__ = __getitem__ = __array__ = sum = _needs_a_side
    __lt__ = __gt__ = __rpow__ = __index__ = __float__ = mean = max = min = _needs_a_side
    __hash__ = object.__hash__
