"""Under gradient accumulation, a call must weigh a constraint before the step's value is whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._types import Array, Mask

_MEMORY = 0.95


@dataclass
class Forecast:
    """Regresses the change in the whole value on the change in the value after the first calls.

    Parts that move together count in proportion, and parts with their own noise only for
    themselves. Each array has a row for each call of the last step.
    """

    sums: Array  # the values after that call
    products: Array  # running sums over the steps, of the two changes multiplied
    squares: Array

    @classmethod
    def blank(cls, calls: int, size: int) -> Forecast:
        return cls(*np.zeros((3, calls, size)))

    @property
    def calls(self) -> int:
        return len(self.sums)

    def whole(self, running: Tensor, count: int, is_averaged: bool) -> Tensor:
        """From the sum or the mean of the first `count` calls."""
        if count >= self.calls:
            return running
        k, most = count - 1, 1 if is_averaged else self.calls / count
        factor = self.products[k] / np.where(self.squares[k] > 0, self.squares[k], np.inf)
        table = np.array([self.sums[-1], factor.clip(0, most), self.sums[k]])
        last, slope, then = torch.from_numpy(table).to(running)
        return last + slope * (running - then)

    def learn(self, running: list[Array], seen: Mask) -> Forecast:
        sums = np.array(running)
        if len(sums) != self.calls:
            return Forecast(sums, 0 * sums, 0 * sums)
        changes = (sums - self.sums) * seen
        products = _MEMORY * self.products + changes * changes[-1]
        return Forecast(self.sums + changes, products, _MEMORY * self.squares + changes**2)
