"""Constraints on an evaluation set, where the parameters stand still."""

from dataclasses import dataclass, field

import numpy as np

from .._constraints.constraint import Constraints
from .._constraints.evaluation import readings
from .._types import Array
from .summary import Finding


@dataclass
class Audit:
    """Indexed constraints concern the training samples, so it leaves them out."""

    # By name and kind, for each entry: Σ 1, Σ w, Σ w h and Σ w h² over the batches.
    sums: dict[tuple[str, bool], Array] = field(default_factory=dict)

    def note(self, ineq: Constraints = None, eq: Constraints = None, *, weight: float) -> None:
        for name, equality, values in readings(ineq, eq):
            seen = np.isfinite(values)
            values, weights = np.where(seen, values, 0), weight * seen
            self._add((name, equality), np.array([seen, *(weights * values**k for k in range(3))]))

    def merge(self, other: "Audit") -> None:
        for key, sums in other.sums.items():
            self._add(key, sums)

    def findings(self, training: dict[str, Finding]) -> dict[str, Finding]:
        """Those of `training`, replaced where this has seen the constraint."""
        findings = dict(training)
        for (name, equality), (count, weight, total, squares) in self.sums.items():
            if not count.any():
                continue
            weight = np.where(count > 0, weight, np.nan)
            mean, peak = total / weight, training[name].peak if name in training else 0.0
            error = np.sqrt((squares / weight - mean**2).clip(0) / (count - 1).clip(1))
            # An inequality can be met with room to spare, and an equality only nearly.
            allowed = 3 * error + 1e-2 * peak if equality else error + 1e-3 * peak
            findings[name] = Finding(mean.shape, equality, mean, error, 0 * mean, allowed, peak)
        return findings

    def _add(self, key: tuple[str, bool], sums: Array) -> None:
        if key in self.sums and self.sums[key].shape != sums.shape:
            raise ValueError(f"Constraint {key[0]!r} changed its size between two batches.")
        self.sums[key] = self.sums.get(key, 0) + sums
