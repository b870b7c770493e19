"""`backward` and `step`, and what lasts between them."""
