"""Loops over vectors that are padded to a multiple of `SIMD_WIDTH`."""

from msplan.solvers.compiled.jit.memory import SIMD_WIDTH, Reals
from msplan.solvers.compiled.jit.simd import compiled, load, spread, store, total


@compiled
def clear(vector: Reals, count: int) -> None:
    for k in range(0, count, SIMD_WIDTH):
        store(vector, k, spread(0.0))


@compiled
def add_scaled(target: Reals, source: Reals, factor: float, count: int) -> None:
    for k in range(0, count, SIMD_WIDTH):
        store(target, k, load(target, k) + load(source, k) * factor)


@compiled
def dot(first: Reals, second: Reals, count: int) -> float:
    products = spread(0.0)
    for k in range(0, count, SIMD_WIDTH):
        products += load(first, k) * load(second, k)
    return total(products)
