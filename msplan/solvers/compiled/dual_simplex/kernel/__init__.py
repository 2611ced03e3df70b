"""The kernel's source, which numba compiles. Only the compiling process imports it.

A bounded dual simplex with steepest-edge pricing, a bound-flipping ratio test and a dense inverse;
see Koberstein, "The dual simplex method, techniques for a fast and stable implementation" (2005).
"""

from msplan.solvers.compiled.dual_simplex.kernel.batch import solve_batch

__all__ = ["solve_batch"]
