"""What an optimizer remembers between steps, beside torch's per-parameter `state`."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from ..constraints.evaluation import Evaluation
from ..constraints.layout import Layout
from ..summary.watch import Watch
from ..types import Array, Indices, Mask


@dataclass
class History:
    """Constraints are kept by name, so one that vanishes and returns carries on."""

    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    present: list[str] = field(default_factory=list)  # the names in the last step
    trainable: list[int] = field(default_factory=list)  # the parameters that `method` refers to
    method: dict[str, Any] = field(default_factory=dict)
    warned: bool = False
    watch: Watch = field(default_factory=Watch)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """Formats 1 and 2 have no watch."""
        history = cls(**saved)
        history.watch = Watch.from_dict(saved.get("watch", {}))
        return history

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"watch": asdict(self.watch)}

    def check(self, evaluation: Evaluation) -> None:
        for name, shape, equality, _ in evaluation.kinds:
            known = self.constraints.get(name)
            if known is None:
                continue
            if tuple(known["shape"]) != shape:
                raise ValueError(
                    f"Constraint {name!r} changed shape from {tuple(known['shape'])} to {shape}. "
                    "Keep its shape and mask missing entries with Constraint(value, observed=...), "
                    "give a batch's values their index= and size=, or use a new name."
                )
            if known["equality"] != equality:
                raise ValueError(
                    f"Constraint {name!r} moved between ineq= and eq=. Use a new name."
                )

    def multipliers(self, name: str, size: int, ids: Indices | None = None) -> Array:
        """Return the multipliers of one constraint, or of some of its entries."""
        kept = self.constraints.get(name)
        if kept is None:
            return np.zeros(size if ids is None else len(ids))
        return kept["multiplier"] if ids is None else kept["multiplier"][ids]

    def kept(self, name: str, shape: tuple[int, ...], equality: bool) -> dict[str, Any]:
        """One constraint's record, which this starts if need be."""
        if name not in self.constraints:
            zeros = np.zeros(math.prod(shape))
            self.constraints[name] = {
                "shape": list(shape),
                "equality": equality,
                "multiplier": zeros,
            }
        return self.constraints[name]

    def recall(self, layout: Layout, key: str, default: float = 0.0) -> Array:
        """One number for each entry of the layout."""
        numbers = np.full(layout.size, default)
        for name, at in zip(layout.names, layout.entries, strict=True):
            kept = self.constraints.get(name, {}).get(key)
            if kept is not None:
                numbers[at] = kept
        return numbers

    def store(self, layout: Layout, observed: Mask, **numbers: Array) -> None:
        """Keep numbers by name. Unobserved entries hold what they had."""
        if not observed.all():
            numbers = {k: np.where(observed, v, self.recall(layout, k)) for k, v in numbers.items()}
        for block, at in zip(layout.blocks, layout.entries, strict=True):
            kept = self.kept(block.name, block.shape, block.equality)
            for key, array in numbers.items():
                kept[key] = array[at]
