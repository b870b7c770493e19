"""Floors and ceilings that are given by the groups' names."""

from collections.abc import Hashable, Mapping, Sequence
from reprlib import repr as shortened
from typing import Any

import numpy as np
from torch import Tensor


def in_group_order(limits: Any, groups: Sequence[Hashable]) -> Any:
    """Return a dict, a pandas Series or a frame's columns as an array in the order of `groups`.

    Limits without labels come back as they are.
    """
    if not hasattr(limits, "keys"):
        return limits
    labels = list(limits.keys())
    numbers = list(limits.values()) if isinstance(limits, Mapping) else limits
    place_of = {label: place for place, label in enumerate(labels)}
    # Groups that have text for names may also go by their numbers.
    is_text = all(isinstance(name, str) for name in groups)
    for keys in (groups, range(len(groups))) if is_text else (groups,):
        if len(labels) == len(keys) and all(key in place_of for key in keys):
            return np.asarray(numbers)[..., [place_of[key] for key in keys]]
    raise ValueError(
        f"The limits are labelled {shortened(labels)}, but the groups are "
        f"{shortened(list(groups))}. Give each group one limit under its name, pass the names as "
        "group_names=, or pass a list in the groups' order."
    )


def largest(limits: Any) -> float:
    """Return the largest of some limits, in any form that a bound takes."""
    if isinstance(limits, Mapping):
        limits = list(limits.values())
    return float(limits.max() if isinstance(limits, Tensor) else np.max(np.asarray(limits, float)))
