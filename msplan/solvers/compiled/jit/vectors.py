"""Loops over vectors that are padded to a multiple of `PACK`."""

from msplan.solvers.compiled.jit.memory import PACK, Reals
from msplan.solvers.compiled.jit.simd import compiled, load, spread, store, total


@compiled
def clear(vector: Reals, count: int) -> None:
    for k in range(0, count, PACK):
        store(vector, k, spread(0.0))


@compiled
def add_scaled(target: Reals, source: Reals, factor: float, count: int) -> None:
    for k in range(0, count, PACK):
        store(target, k, load(target, k) + load(source, k) * factor)


@compiled
def dot(first: Reals, second: Reals, count: int) -> float:
    products = spread(0.0)
    for k in range(0, count, PACK):
        products += load(first, k) * load(second, k)
    return total(products)
