"""The SciPy-style driver."""

from .driver import MinimizeResult as MinimizeResult  # where pickles of release 0.1.0 look for it
