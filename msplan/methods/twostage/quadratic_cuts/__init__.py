"""QCC and QB: cutting-plane and bundle methods whose cuts are quadratic."""
