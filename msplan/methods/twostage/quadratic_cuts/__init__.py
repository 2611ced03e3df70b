"""QCC and QB: cutting-plane and bundle methods whose cuts are quadratic.

Sections 2 and 3 of V. Guigues, arXiv 2506.07314.
"""
