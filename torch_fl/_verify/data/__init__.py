"""Passes over a data set that count each sample once, and leave the model as it was."""
