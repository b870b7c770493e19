"""Under gradient accumulation, a call must weigh a constraint before the step's value is whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array, Mask

_MEMORY = 0.95


@dataclass
class Forecast:
    """Regresses the change in the whole value on the change in the sum of the first calls.

    Parts that move together count in proportion, and parts with their own noise only for
    themselves. Each array has a row for each call of the last step.
    """

    sums: Array  # of the values up to that call
    products: Array  # running sums over the steps, of the two changes multiplied
    squares: Array

    @classmethod
    def blank(cls, calls: int, size: int) -> Forecast:
        return cls(*np.zeros((3, calls, size)))

    @property
    def calls(self) -> int:
        return len(self.sums)

    def whole(self, parts: list[Array]) -> Array:
        total, k = np.sum(parts, 0), len(parts) - 1
        if len(parts) >= self.calls:
            return total
        factor = self.products[k] / np.where(self.squares[k] > 0, self.squares[k], np.inf)
        return self.sums[-1] + factor.clip(0, self.calls / len(parts)) * (total - self.sums[k])

    def learn(self, parts: list[Array], seen: Mask) -> Forecast:
        sums = np.cumsum(parts, 0)
        if len(parts) != self.calls:
            return Forecast(sums, 0 * sums, 0 * sums)
        changes = (sums - self.sums) * seen
        products = _MEMORY * self.products + changes * changes[-1]
        return Forecast(self.sums + changes, products, _MEMORY * self.squares + changes**2)
