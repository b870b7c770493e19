"""Checkpoints and pickles, of this release and of earlier ones."""
