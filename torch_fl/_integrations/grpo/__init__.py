"""Limits on what a policy samples, as terms in its advantages."""
