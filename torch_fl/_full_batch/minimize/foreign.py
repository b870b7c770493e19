"""Explains the errors that arise where a user's function hands a tensor to NumPy or pandas."""

import re
import traceback
from collections.abc import Callable
from typing import Any

from torch import Tensor

STAY_IN_TORCH = (
    "Compute with torch operations alone, join entries with torch.stack, and convert data once "
    "with torch.tensor(numpy.asarray(data)). For code outside torch, pass its values and "
    "derivatives through torch_fl.linearized."
)


def called(function: Callable[[Tensor], Any], x: Tensor, name: str) -> Any:
    """Return `function(x)`. `name` stands for the function in a message."""
    try:
        return function(x)
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        if not _is_a_clash_with_numpy(error):
            raise
        raise TypeError(
            f"In {name}, a tensor meets NumPy, SciPy or pandas, which autograd cannot follow. "
            f"{STAY_IN_TORCH} The error was: {error}"
        ) from error


def _is_a_clash_with_numpy(error: Exception) -> bool:
    message = str(error)
    if "numpy() on Tensor" in message:
        return True
    frames = traceback.walk_tb(error.__traceback__)
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames}
    is_from_inside = not packages.isdisjoint({"numpy", "scipy", "pandas"})
    if is_from_inside and isinstance(error, TypeError):
        return True
    names_their_type = re.search(r"numpy\.|ndarray|Series|DataFrame", message) is not None
    names_a_tensor = re.search("Tensor|torch", message) is not None
    return names_a_tensor and (is_from_inside or names_their_type)
