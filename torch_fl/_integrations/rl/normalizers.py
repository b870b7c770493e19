"""The running statistics by which a loop normalizes observations. They are part of its policy."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

from torch import Tensor, nn


def restorer(normalizer: Any) -> Callable[[], object]:
    """Return a function that sets `normalizer` back to what it is now."""
    if normalizer is None:
        return lambda: None
    if isinstance(normalizer, nn.Module):
        state = deepcopy(normalizer.state_dict())
        return lambda: normalizer.load_state_dict(state)

    attributes = getattr(normalizer, "__dict__", {})
    if not attributes or any(_is_object(each) for each in attributes.values()):
        raise TypeError(
            "normalizer must be a Module, or an object whose attributes are numbers and arrays, "
            f"not {type(normalizer).__name__}. For an environment's wrapper, pass its obs_rms."
        )
    moments = deepcopy(attributes)
    return lambda: attributes.update(deepcopy(moments))


def _is_object(value: Any) -> bool:
    """Return whether it may be an environment, or something else that must not be copied."""
    return hasattr(value, "__dict__") and not isinstance(value, Tensor)
