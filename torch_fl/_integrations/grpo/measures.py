"""The measures' values on a batch of completions, and their means over several batches."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.types import Array

from .advantages import mean_of
from .limits import Key


class MeasureTotals:
    """It keeps sums, so that every completion or token weighs the same, whatever its batch."""

    def __init__(self) -> None:
        self.totals: dict[Key, float] = {}
        self.counts: dict[Key, float] = {}

    def add(self, key: Key, total: float, count: float) -> None:
        self.totals[key] = self.totals.get(key, 0.0) + total
        self.counts[key] = self.counts.get(key, 0.0) + count

    def add_costs(self, key: Key, costs: Array) -> None:
        """A NaN is a completion to which the measure does not apply."""
        known = costs[~np.isnan(costs)]
        self.add(key, float(known.sum()), len(known))

    def has(self, key: Key) -> bool:
        return self.counts.get(key, 0) > 0

    def mean(self, key: Key) -> float:
        return self.totals[key] / self.counts[key] if self.has(key) else math.nan


def lengths(completion_ids: list[list[int]], tool_mask: list[list[int]] | None) -> list[int]:
    """Return how many tokens the policy wrote. Those of a tool or an environment are not its."""
    if tool_mask is None:
        return [len(ids) for ids in completion_ids]
    return [sum(mask) for mask in tool_mask]


def mean_reward(rewards: Array, weights: Array) -> float:
    """Return the mean weighted sum, over the completions that some function has scored."""
    is_scored = ~np.isnan(rewards).all(1)
    return mean_of(np.nansum(rewards[is_scored] * weights, axis=1))


def loss_mask(inputs: Mapping[str, Any]) -> Tensor:
    """Return 1 for each token that the loss takes."""
    return inputs["completion_mask"] * inputs.get("tool_mask", 1)


@torch.no_grad()
def kl_of_tokens(log_probs: Tensor, inputs: Mapping[str, Any], corrects_bias: bool) -> Tensor:
    """Return TRL's estimate, r − log r − 1, for the reference's probability over the policy's."""
    log_ratio = inputs["ref_per_token_logps"].float() - log_probs.float()
    kl = log_ratio.expm1() - log_ratio
    sampled_log_probs = inputs.get("old_per_token_logps")
    if corrects_bias and sampled_log_probs is not None:  # an earlier policy drew these tokens
        return kl * (log_probs.float() - sampled_log_probs).exp()
    return kl


@torch.no_grad()
def sums_of_rows(values: Tensor, mask: Tensor) -> Tensor:
    """Return a row for each completion, with its tokens' total and their count."""
    totals = values.float().where(mask != 0, 0).sum(1)
    return torch.stack([totals, mask.sum(1).to(totals)], dim=1)
