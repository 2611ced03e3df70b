"""Our own solvers, which numba compiles to machine code once."""
