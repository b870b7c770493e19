"""Warnings that point at the user's own line."""

import sys
import traceback
import warnings


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """A fixed `stacklevel` would not do, as torch's hooks and wrappers add frames of their own."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    ours = ("torch_fl", "torch", "contextlib", "stable_baselines3")
    level = next((level for level, name in enumerate(packages, 1) if name not in ours), 1)
    warnings.warn(message, category, stacklevel=level)
