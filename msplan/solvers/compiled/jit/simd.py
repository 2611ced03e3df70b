"""Short vectors for numba, which LLVM maps to the machine's SIMD registers.

On loops of a dozen numbers, automatic vectorisation spends more on set-up than on the work. A pack
is `SIMD_WIDTH` doubles or `BLOCK` singles. It takes `+ - * /`, `<`, `<=` and `>`, also with a
scalar on the right. Pointers take `+`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from msplan.solvers.compiled.jit.memory import BLOCK, SIMD_WIDTH

OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}
compiled: Any = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
inlined: Any = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **OPTIONS)

TAG = 2**16 - 1
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Pack(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.vector = ir.VectorType(element, lanes)
        super().__init__(f"Pack({element}, {lanes})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, pack.vector)


_PACK_OF = {
    types.float64: Pack(ir.DoubleType(), SIMD_WIDTH),
    types.float32: Pack(ir.FloatType(), BLOCK),
}
_ELEMENT_OF = {pack: element for element, pack in _PACK_OF.items()}


def _primitive(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Makes `emit(builder, *values)` callable from compiled code, returning `result(*types)`."""

    def define(emit: Callable[..., Any]) -> Any:
        def typed(*kinds: Any) -> Any:
            return result(*kinds)(*kinds), lambda _, builder, __, values: emit(builder, *values)

        by_arity = (
            lambda context, a: typed(a),
            lambda context, a, b: typed(a, b),
            lambda context, a, b, c: typed(a, b, c),
        )
        return intrinsic(by_arity[emit.__code__.co_argcount - 2])

    return define


def _shuffled(builder: Any, pack: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(pack, pack, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _spread(builder: Any, scalar: Any, lanes: int) -> Any:
    if isinstance(scalar.type, ir.VectorType):
        return scalar
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), None)
    return _shuffled(builder, builder.insert_element(empty, scalar, _INT32(0)), [0] * lanes)


def _lanes(scalar: Any) -> int:
    return BLOCK if isinstance(scalar, ir.FloatType) else SIMD_WIDTH


def _choose(builder: Any, comparison: str, first: Any, second: Any) -> Any:
    second = _spread(builder, second, first.type.count)
    return builder.select(builder.fcmp_ordered(comparison, first, second), first, second)


def _folded(builder: Any, pack: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := pack.type.count // 2) > 0:
        parts = (_shuffled(builder, pack, list(range(k, k + half))) for k in (0, half))
        pack = combine(*parts)
    return builder.extract_element(pack, _INT32(0))


@_primitive(lambda pointer, index: _PACK_OF[pointer.dtype])
def load(builder: Any, pointer: Any, index: Any) -> Any:
    element = pointer.type.pointee
    vector = ir.VectorType(element, _lanes(element))
    return builder.load(
        builder.bitcast(builder.gep(pointer, [index]), vector.as_pointer()), align=4
    )


@_primitive(lambda pointer, index, pack: pack)
def store(builder: Any, pointer: Any, index: Any, pack: Any) -> Any:
    builder.store(pack, builder.bitcast(builder.gep(pointer, [index]), pack.type.as_pointer()), 4)
    return pack


@_primitive(lambda scalar: _PACK_OF[scalar])
def spread(builder: Any, scalar: Any) -> Any:
    return _spread(builder, scalar, _lanes(scalar.type))


@_primitive(lambda pack: pack)
def magnitude(builder: Any, pack: Any) -> Any:
    signature = ir.FunctionType(pack.type, [pack.type])
    name = f"llvm.fabs.v{SIMD_WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [pack])


@_primitive(lambda first, second: first)
def larger(builder: Any, first: Any, second: Any) -> Any:
    """Lane by lane, and `second` where either is NaN. So too `smaller`."""
    return _choose(builder, ">", first, second)


@_primitive(lambda first, second: first)
def smaller(builder: Any, first: Any, second: Any) -> Any:
    return _choose(builder, "<", first, second)


@_primitive(lambda mask, chosen, other: chosen)
def where(builder: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return builder.select(mask, chosen, _spread(builder, other, chosen.type.count))


@_primitive(_ELEMENT_OF.get)
def total(builder: Any, pack: Any) -> Any:
    return _folded(builder, pack, builder.fadd)


@_primitive(_ELEMENT_OF.get)
def greatest(builder: Any, pack: Any) -> Any:
    return _folded(builder, pack, lambda first, second: _choose(builder, ">", first, second))


@_primitive(_ELEMENT_OF.get)
def least(builder: Any, pack: Any) -> Any:
    return _folded(builder, pack, lambda first, second: _choose(builder, "<", first, second))


@_primitive(lambda mask: types.int64)
def bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), _INT64)


@_primitive(lambda pointer, index: types.int64)
def sign_bits(builder: Any, pointer: Any, index: Any) -> Any:
    """A bit for each of the 64 bytes from `index` on, set if it is negative."""
    vector = ir.VectorType(pointer.type.pointee, 64)
    found = builder.load(
        builder.bitcast(builder.gep(pointer, [index]), vector.as_pointer()), align=1
    )
    return builder.bitcast(builder.icmp_signed("<", found, ir.Constant(vector, None)), _INT64)


@_primitive(lambda pointer, index: index)
def clear_bytes(builder: Any, pointer: Any, index: Any) -> Any:
    """Zeroes the 64 bytes from `index` on."""
    zeros = ir.Constant(ir.VectorType(pointer.type.pointee, 64), None)
    builder.store(zeros, builder.bitcast(builder.gep(pointer, [index]), zeros.type.as_pointer()), 1)
    return index


@_primitive(lambda word: types.int64)
def lowest_bit(builder: Any, word: Any) -> Any:
    return builder.cttz(word, ir.IntType(1)(0))


@_primitive(lambda word: types.int64)
def highest_bit(builder: Any, word: Any) -> Any:
    return builder.xor(builder.ctlz(word, ir.IntType(1)(0)), _INT64(63))


@_primitive(lambda pack, first: pack)
def tagged(builder: Any, pack: Any, first: Any) -> Any:
    """Writes `first`, `first + 1`, ... over the lanes' last bits, so a minimum names its place."""
    words = ir.VectorType(_INT64, SIMD_WIDTH)
    tags = builder.or_(
        _spread(builder, first, SIMD_WIDTH), ir.Constant(words, list(range(SIMD_WIDTH)))
    )
    cleared = builder.and_(builder.bitcast(pack, words), ir.Constant(words, [~TAG] * SIMD_WIDTH))
    return builder.bitcast(builder.or_(cleared, tags), pack.type)


@_primitive(lambda number: types.int64)
def tag_of(builder: Any, number: Any) -> Any:
    return builder.and_(builder.bitcast(number, _INT64), _INT64(TAG))


@_primitive(lambda number: number)
def square_root(builder: Any, number: Any) -> Any:
    """One instruction, where `math.sqrt` is a call to the C library."""
    return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [number.type]), [number])


@_primitive(lambda number: number)
def power_of_two_below(builder: Any, number: Any) -> Any:
    exponent = builder.and_(builder.bitcast(number, _INT64), _INT64(0x7FF << 52))
    return builder.bitcast(exponent, number.type)


@_primitive(lambda pointer, index: index)
def prefetch(builder: Any, pointer: Any, index: Any) -> Any:
    """Starts to bring an element into the cache."""
    address = builder.bitcast(builder.gep(pointer, [index]), cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])
    return index


@_primitive(lambda pointer: types.boolean)
def is_null(builder: Any, pointer: Any) -> Any:
    return cgutils.is_null(builder, pointer)


def _define_operator(operation: Any, instruction: str) -> None:
    compares = not instruction.isalpha()

    def result(left: Any, right: Any) -> Any:
        if isinstance(left, Pack) and right in (left, _ELEMENT_OF.get(left)):
            return Pack(ir.IntType(1), left.vector.count) if compares else left
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = values[0], _spread(builder, values[1], values[0].type.count)
        if compares:
            return builder.fcmp_ordered(instruction, left, right)
        return getattr(builder, instruction)(left, right, flags=["contract"])

    type_callable(operation)(lambda context: result)
    lower_builtin(operation, Pack, Pack)(emit)
    lower_builtin(operation, Pack, types.Float)(emit)


for _operation, _instruction in {
    operator.add: "fadd", operator.iadd: "fadd", operator.sub: "fsub", operator.isub: "fsub",
    operator.mul: "fmul", operator.truediv: "fdiv",
    operator.lt: "<", operator.le: "<=", operator.gt: ">",
}.items():  # fmt: skip
    _define_operator(_operation, _instruction)


@type_callable(operator.add)
def _type_pointer_sum(context: Any) -> Any:
    return lambda pointer, offset: pointer if isinstance(pointer, types.CPointer) else None


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _pointer_sum(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [values[1]])
