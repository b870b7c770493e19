"""Connects torch to the law. `driver.py` has the path of one step, and is the place to start."""
