"""Memory that Python and machine code share."""

import ctypes
from typing import Annotated, Any

import numpy as np

# Bare pointers in compiled code, with no length and no checks; addresses in Python.
Reals = Annotated[Any, "float64"]
Singles = Annotated[Any, "float32"]
Indices = Annotated[Any, "int64"]
Bytes = Annotated[Any, "int8"]
ShortIndices = Annotated[Any, "int32"]

SIMD_WIDTH = 4  # Doubles handled at once.
BLOCK = 32  # Singles handled at once.
ALIGNMENT = 64


def shared(structure: Any) -> Any:
    """Gives a `ctypes.Structure` a field for each annotation: `int` or a pointer.

    Compiled code may set the integers. Only Python sets the pointers, between calls. A field
    annotated with another shared structure points at one. A subclass adds to its base's fields.
    """
    own, inherited = structure.__annotations__, getattr(structure.__base__, "__annotations__", {})
    structure._fields_ = [(name, ctypes.c_int64) for name in own]
    structure.__annotations__ = inherited | own
    return structure


def allocate(structure: ctypes.Structure, dtype: type, fields: dict[str, Any]) -> np.ndarray:
    """Points each field at its own part of one new array, given its contents or its length.

    Keep the array for as long as the structure is in use.
    """
    itemsize = np.dtype(dtype).itemsize
    line = ALIGNMENT // itemsize
    lengths = [
        padded(len(field) if isinstance(field, np.ndarray) else field, line)
        for field in fields.values()
    ]
    memory: np.ndarray = np.zeros(sum(lengths) + line, dtype)
    address = memory.ctypes.data
    start = -address % ALIGNMENT // itemsize
    for (name, field), length in zip(fields.items(), lengths, strict=True):
        setattr(structure, name, address + start * itemsize)
        if isinstance(field, np.ndarray):
            memory[start : start + len(field)] = field
        start += length
    return memory


def padded(length: int, multiple: int = SIMD_WIDTH) -> int:
    return -(-length // multiple) * multiple


def address_of(array: np.ndarray) -> int:
    """Of a contiguous array, or 0 if it is empty. numpy's own way takes three times as long."""
    if not array.size:
        return 0
    if not array.flags.writeable:  # As one that came from another process may be.
        return array.ctypes.data
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
