"""`certify`'s path, and its tests."""
