"""`check`, `enforce` and `certify`, which work on a whole data set."""
