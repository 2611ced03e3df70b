"""The proximal method, for chance and buffered constraints and for users' own oracles."""

from msplan.methods.twostage.proximal.method import METHOD

__all__ = ["METHOD"]
