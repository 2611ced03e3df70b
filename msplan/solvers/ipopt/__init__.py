"""Nonlinear programs on Ipopt."""
