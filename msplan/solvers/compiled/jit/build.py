"""Run as a module with PACKAGE NAME FILE, this writes the object file of one function."""

import ctypes
import inspect
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, get_args

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from msplan.solvers.compiled.jit.machine_code import target_machine
from msplan.solvers.compiled.jit.simd import OPTIONS

# LLVM's own operations, and what it makes of a filling loop on macOS, whose C library has that.
_ALWAYS_THERE = ("llvm.", "memset_pattern16")


def object_code(source: Callable[..., None]) -> bytes:
    """Compiles `source` for the types that its parameters are annotated with."""
    parameters = inspect.signature(source).parameters.values()
    signature = types.void(*(_numba_type(parameter.annotation) for parameter in parameters))
    function = numba.cfunc(signature, **OPTIONS)(source)
    module = llvm.parse_assembly(function.inspect_llvm())
    module.get_function(function.native_name).name = source.__name__
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != source.__name__:
            symbol.linkage = "internal"

    machine = target_machine()
    module.triple = machine.triple
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    # The loops are short, and those that matter are vectorised by hand.
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)

    called = [function.name for function in module.functions if function.is_declaration]
    if needed := [name for name in called if not name.startswith(_ALWAYS_THERE)]:
        raise SystemExit(f"The code must stand alone, but it calls {', '.join(needed)}.")
    return machine.emit_object(module)


def _numba_type(annotation: Any) -> Any:
    if annotation is int:
        return types.int64
    if isinstance(annotation, type) and issubclass(annotation, ctypes.Structure):
        return _Shared(annotation)
    return types.CPointer(getattr(types, get_args(annotation)[1]))


class _Shared(types.Type):
    """A pointer to a `shared` structure."""

    def __init__(self, structure: Any) -> None:
        self.structure = structure
        super().__init__(structure.__name__)

    def field(self, name: str) -> Any:
        return _numba_type(self.structure.__annotations__[name])

    def address(self, context: Any, builder: Any, pointer: Any, name: str) -> Any:
        offset = ir.IntType(64)(getattr(self.structure, name).offset)
        kind = context.get_value_type(self.field(name))
        return builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer())


register_model(_Shared)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Shared

    def generic_resolve(self, shared: _Shared, name: str) -> Any:
        return shared.field(name)


@lower_getattr_generic(_Shared)
def _read(context: Any, builder: Any, shared: _Shared, pointer: Any, name: str) -> Any:
    value = builder.load(shared.address(context, builder, pointer, name))
    if isinstance(shared.field(name), types.CPointer):
        # Otherwise LLVM reads each pointer again after every store, in case that changed it.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_setattr_generic(_Shared)
def _write(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    shared, given = signature.args
    value = context.cast(builder, values[1], given, shared.field(name))
    builder.store(value, shared.address(context, builder, values[0], name))


if __name__ == "__main__":
    package, function_name, file = sys.argv[1:]
    Path(file).write_bytes(object_code(getattr(import_module(f"{package}.kernel"), function_name)))
