"""How far the optimizer moves a parameter, for each unit of its learning rate."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .._parameters.space import Space, reals
from .._types import Array

RISE, FALL = 3.0, 2.0  # a stride is changed once the steps show it to be off by these factors
_FADE = 0.7  # what a measurement leaves of the evidence before it
_SAMPLE = 1024  # elements of each tensor, or up to twice as many


@dataclass
class Strides:
    """How far a lasting push moves each tensor, in powers of two: 1 under Adam and Lion, and about
    the gradient's size under SGD.

    A step shows the least that this can be. It also shows the most, as momentum hides no more
    than a known factor of it.
    """

    each: Array = field(default_factory=lambda: np.zeros(0))  # by tensor; 0 until it has moved
    most: Array = field(default_factory=lambda: np.zeros(0))
    overall: float = 1.0
    unread: Tensor | None = None  # the last step's, still on the device
    hidden: float = 1.0  # by how much that one may fall short
    steps: int = 0
    first: float = 0.0  # overall stride
    has_grown: bool = False  # since then, so the steps are not normalized

    def absorb(self, seen: Array, sizes: list[int]) -> bool:
        """Say whether these are the first, and show that the tensors differ."""
        self.unread, was_known = None, self.each.any()
        if not len(self.each):
            self.each, self.most = np.zeros((2, len(seen)))
        if (moved := np.isfinite(seen) & (seen > 0)).any():
            self.most = np.where(
                moved, np.maximum(_FADE * self.most, seen * self.hidden), self.most
            )
            wanted = np.where(seen > RISE * self.each, seen, self.most)
            off = moved & ((seen > RISE * self.each) | (self.each > FALL * self.most))
            self.each[off] = 2 ** np.ceil(np.log2(wanted[off] / 1.3))
            self.overall = float(np.average(self.each, weights=(self.each > 0) * sizes))
            self.first = self.first or self.overall
            self.has_grown |= self.overall > 1.9 * self.first
        return not was_known and bool(np.any(self.shares() != 1))

    def shares(self) -> Array | float:
        return np.where(self.each > 0, self.each / self.overall, 1) if len(self.each) else 1.0


class Ruler:
    """Measures one step, on a sample of the parameters."""

    def __init__(self, space: Space, rates: list[float]) -> None:
        self._space, self._rates = space, rates
        self._before = self._sample()

    def strides(self) -> Tensor:
        """Σ Δ² / Σ |Δ| of each tensor, over its lr: elements count by how far they moved."""
        moves = (self._sample() - self._before).abs()
        sums = self._space.summed(torch.stack([moves.square().sum(1), moves.sum(1)]))
        return sums[0] / (sums[1] * sums.new_tensor(self._rates))

    @torch.no_grad()
    def _sample(self) -> Tensor:
        flat = (reals(p).reshape(-1) for p in self._space.params)
        parts = [p if (n := p.numel()) < 2 * _SAMPLE else p[:: n // _SAMPLE | 1] for p in flat]
        like = self._space.no_rows
        parts = [
            p if (p.dtype, p.device) == (like.dtype, like.device) else p.to(like) for p in parts
        ]
        return torch.nn.utils.rnn.pad_sequence(parts, batch_first=True)
