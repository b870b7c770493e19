"""The full-batch step and its safeguards."""
