"""The multipliers' law, in NumPy alone. docs/method.md has its equations."""
