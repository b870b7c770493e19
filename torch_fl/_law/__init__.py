"""The multipliers' law, in NumPy and with no model in sight. docs/method.md has its equations.

`conditions` and `gains` give a step's weights, and `advance` gives the next `State`.
"""
