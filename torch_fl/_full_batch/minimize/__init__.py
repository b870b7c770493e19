"""`minimize`, the driver in the style of SciPy."""
