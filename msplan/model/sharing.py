"""One object for each part that a model's stages have in common.

Stages mostly differ in a few numbers. Sharing the rest saves time and memory, and lets a reader
tell like stages by identity. Nothing may change a shared part in place.
"""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from hashlib import sha256
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from msplan.model.definition import Block
from msplan.model.forms import Forms, ShortForm, stacked
from msplan.model.labels import Axes, Shape

T = TypeVar("T")
H = TypeVar("H", bound=Hashable)
B = TypeVar("B", bound=Block)
_MOST_KEY_BYTES = 2**16  # A larger array goes by its digest, so that it is not held twice.


class SharedParts:
    """A store of immutable parts, by their content, and of the unit that each name has."""

    def __init__(self) -> None:
        self._parts: dict[Hashable, Any] = {}
        self.unit_names: dict[str, str] = {}

    def get(self, key: Hashable, make: Callable[..., T], *arguments: Any) -> T:
        """What `make(*arguments)` gave when it was first asked for with this key."""
        part = self._parts.get((make, key))
        if part is None:
            part = self._parts[make, key] = make(*arguments)
        return part

    def same(self, value: H) -> H:
        """The first value that was equal to this one."""
        return self._parts.setdefault((None, value), value)

    def block(
        self, kind: type[B], name: str, shape: Shape, axes: Axes, first: int, line: str, *more: Any
    ) -> B:
        # Labels such as 1 and 1.0 are equal, but are shown differently.
        labels = tuple(a and (type(a), a, *map(type, a)) for a in axes) if any(axes) else axes
        key = (name, shape, labels, first, line, *map(array_key, more))
        return self.get(key, kind, name, shape, axes, first, line, *more)

    def matrix(self, parts: Sequence[Forms | ShortForm], width: int) -> sparse.csr_array:
        """The parts' rows. Matrices that differ only in their numbers share their indices."""
        pattern = (width, *map(_pattern, parts))
        if all(type(part) is ShortForm for part in parts):
            numbers = np.array([x for part in parts for x in part.coefficients], float)
        else:
            numbers = np.concatenate([part.coefficients for part in parts])
        key = (pattern, array_key(numbers))
        if (matrix := self._parts.get(key)) is not None:
            return matrix
        if (like := self._parts.get((pattern,))) is not None and numbers.all():
            matrix = copy(like)  # scipy's constructor would take longer than all the rest.
            matrix.data = numbers
        else:
            forms = stacked([p.forms if isinstance(p, ShortForm) else p for p in parts])
            matrix = forms.matrix(width)
            if np.array_equal(matrix.indices, forms.symbols):
                self._parts[pattern,] = matrix
        self._parts[key] = matrix
        return matrix


def array_key(value: Any) -> Hashable:
    """An array's content, or any other value as it is."""
    if type(value) is not np.ndarray:
        return value
    if value.nbytes <= _MOST_KEY_BYTES:
        return value.dtype, value.shape, value.tobytes()
    return value.dtype, value.shape, sha256(np.ascontiguousarray(value).data).digest()


def _pattern(forms: Forms | ShortForm) -> Hashable:
    """Equal for forms that differ only in their coefficients."""
    if isinstance(forms, ShortForm):
        return forms.symbols
    return array_key(forms.pointers), array_key(forms.symbols)
