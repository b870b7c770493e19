"""The parts of FLAdam. docs/method.md derives them."""
