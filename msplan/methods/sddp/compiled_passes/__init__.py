"""The common steps of both passes in machine code, so that Python only steers.

`forward_pass.py` and `backward_pass.py` state the algorithm, and take every step that this package
declines: any with integers, multi-cut, a library's solver, a failed solve, a safeguard's hook, or a
risk measure other than the mean, CVaR and the worst case. A test holds both to the same cuts.
"""
