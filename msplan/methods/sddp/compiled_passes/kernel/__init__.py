"""The passes' source, which numba compiles. Only the compiling process imports it."""

from msplan.methods.sddp.compiled_passes.kernel.passes import run_pass

__all__ = ["run_pass"]
