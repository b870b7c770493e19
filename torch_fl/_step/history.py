"""What an optimizer remembers between steps, beside torch's per-parameter `state`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._constraints.layout import Layout
from .._types import Array, Mask


@dataclass
class History:
    """Constraints are kept by name, so one that vanishes and returns carries on."""

    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    present: list[str] = field(default_factory=list)  # the names in the last step
    trainable: list[int] = field(default_factory=list)  # the parameters that `method` refers to
    method: dict[str, Any] = field(default_factory=dict)
    warned: bool = False

    def check(self, layout: Layout) -> None:
        for block in layout.blocks:
            if (known := self.constraints.get(block.name)) is None:
                continue
            if tuple(known["shape"]) != block.shape:
                raise ValueError(
                    f"Constraint {block.name!r} changed shape from {tuple(known['shape'])} to "
                    f"{block.shape}. Keep its shape and mask missing entries with "
                    "Constraint(value, observed=...), or use a new name."
                )
            if known["equality"] != block.equality:
                raise ValueError(
                    f"Constraint {block.name!r} moved between ineq= and eq=. Use a new name."
                )

    def recall(self, layout: Layout, key: str, default: float = 0.0) -> Array:
        """One number for each entry of the layout."""
        numbers = np.full(layout.size, default)
        for name, at in zip(layout.names, layout.entries, strict=True):
            if (kept := self.constraints.get(name, {}).get(key)) is not None:
                numbers[at] = kept
        return numbers

    def store(self, layout: Layout, observed: Mask, **numbers: Array) -> None:
        """Keep numbers by name. Unobserved entries hold what they had."""
        if not observed.all():
            numbers = {k: np.where(observed, v, self.recall(layout, k)) for k, v in numbers.items()}
        for block, at in zip(layout.blocks, layout.entries, strict=True):
            kept = self.constraints.get(block.name)
            if kept is None:
                kept = {"shape": list(block.shape), "equality": block.equality}
                self.constraints[block.name] = kept
            for key, array in numbers.items():
                kept[key] = array[at]
