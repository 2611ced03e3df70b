"""Turns numba source into cached machine code, which runs without numba and without the GIL."""
