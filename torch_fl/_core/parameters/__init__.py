"""The parameters as one vector, on one process or many."""
