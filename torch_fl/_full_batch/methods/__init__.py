"""The full-batch optimizers, one to a file. Each class's docstring has its equations.

A method's step is its `_update`. The symbols are defined in the `step` package's docstring.
"""
