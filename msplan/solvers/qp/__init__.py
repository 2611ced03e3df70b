"""Quadratic programs on DAQP and PIQP."""
