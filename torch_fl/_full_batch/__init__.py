"""The engine for exact values: the papers' optimizers, `minimize` and `least_squares`."""
