"""The samples' shares, summed for each group over all processes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._parameters.replicas import Replicas
from .columns import column, insist
from .groups import Groups
from .shares import Shares


class Sums(NamedTuple):
    """Each is (versions, quantities, groups + 1), where the last group is everyone."""

    numerator: Tensor
    denominator: Tensor
    samples: Tensor  # their number, without weights

    def rates(self) -> Tensor:
        return self.numerator / self.denominator.where(self.denominator > 0, 1)


class Tally:
    def __init__(self, shares: Shares, groups: Groups, weights: Any, replicas: Replicas) -> None:
        self.shares, self.groups, self.replicas = shares, groups, replicas
        numerator, denominator, counted = shares[1:4]
        self.weights = None
        if weights is not None:
            weights = column(weights, "sample_weight", len(counted), counted.device).to(counted)
            insist((weights >= 0) & weights.isfinite(), "sample_weight must be finite and >= 0.")
            self.weights = weights = weights.view(-1, 1, 1)
            numerator, denominator = numerator * weights, denominator * weights
            counted = counted * (weights > 0)
        self._parts = [part.permute(1, 2, 0) for part in (numerator, denominator, counted)]
        self._is_plain = denominator is counted

    def sums(self, copies: Tensor | None = None) -> Sums:
        """With `copies`, each sample counts that many times."""
        parts = self._parts[:2] if self._is_plain else self._parts
        sums = [self.groups.sums(part if copies is None else part * copies) for part in parts]
        if self.replicas.count > 1:
            # Gradients are averaged over the processes, so each one's own part counts that often.
            totals = self.replicas.sum_(torch.stack(sums).detach())
            pairs = zip(totals, sums, strict=True)
            sums = [total + self.replicas.count * (own - own.detach()) for total, own in pairs]
        return Sums(sums[0], sums[1], sums[-1])
