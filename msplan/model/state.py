"""A state: the one thing that passes from a stage to the next."""

from typing import Any, NoReturn

from msplan.arrays import Floats
from msplan.errors import mistake
from msplan.model.definition import Block
from msplan.model.draft import Bounds, Draft
from msplan.model.expression import Expression


class State:
    """A value that passes between stages, from `stage.state`.

    Each of its two sides enters the stage's problem when it is first used.
    """

    __pandas_priority__ = Expression.__pandas_priority__

    def __init__(
        self,
        draft: Draft,
        layout: Block,
        bounds: Bounds,
        initial: Floats | float | None,
        outgoing: Expression | None,
    ) -> None:
        self.name = layout.name
        self.shape = layout.shape
        self._draft, self._layout, self._bounds, self._initial = draft, layout, bounds, initial
        self._incoming: Expression | None = None
        self._outgoing = outgoing

    @property
    def incoming(self) -> Expression:
        """What the stage receives: the parent's outgoing value, or `initial`."""
        if self._incoming is None:
            self._incoming = self._draft.add_incoming(self._layout, self._initial)
        return self._incoming

    @property
    def outgoing(self) -> Expression:
        """What the stage decides to pass on."""
        return self._declare_outgoing()

    def _declare_outgoing(self) -> Expression:
        if self._outgoing is None:
            self._outgoing = self._draft.add_variable(self._layout, self._bounds, {}, is_state=True)
        return self._outgoing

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
