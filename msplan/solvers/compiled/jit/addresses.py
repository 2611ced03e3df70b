"""For compiled code that is handed addresses as integers, since they change as it goes."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_INT64 = ir.IntType(64)


def _pointer_to(element: Any) -> Any:
    pointer = types.CPointer(element)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return intrinsic(lambda context, address: (pointer(types.int64), emit))


reals_at, indices_at = _pointer_to(types.float64), _pointer_to(types.int64)


@intrinsic
def as_address(context: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, values: builder.ptrtoint(values[0], _INT64)


@intrinsic
def call(context: Any, function: Any, arguments: Any) -> Any:
    """Calls the machine code at an address with a tuple of integers and addresses."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_INT64] * len(arguments))
        given = [builder.extract_value(values[1], at) for at in range(len(arguments))]
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)
        return values[0]

    return types.int64(types.int64, types.UniTuple(types.int64, len(arguments))), emit
