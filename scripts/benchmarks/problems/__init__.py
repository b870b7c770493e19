"""The problems that the benchmarks and tests solve. Nothing here is a command."""

import harness  # noqa: F401  (puts the examples on the path)
