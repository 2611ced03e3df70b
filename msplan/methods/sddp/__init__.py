"""SDDP and DASC. Start at `algorithm.py`."""
