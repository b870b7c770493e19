"""The saved form of the law, and the readers of earlier checkpoints and pickles."""
