"""From each completion's cost to its weight in the loss."""

import numpy as np
from torch import Tensor

from torch_fl._core.types import Array


def mean_of(costs: Array) -> float:
    """Over the completions that have one, or NaN if none has."""
    known = costs[~np.isnan(costs)]
    return float(known.mean()) if len(known) else np.nan


def advantages_of(costs: Array, group_size: int) -> Array:
    """Weights on ∇log π that sum to the gradient of the mean, scaled to an rms of 1.

    A missing cost counts as the mean: such a completion neither raises nor lowers it. They are all
    0 if no two completions of one prompt differ.
    """
    groups = np.nan_to_num(costs - mean_of(costs)).reshape(-1, group_size)
    groups = groups - groups[:, :1]  # so that equal costs leave no rounding behind
    centred = (groups - groups.mean(1, keepdims=True)).ravel()
    return centred / (np.sqrt(np.mean(centred**2)) or 1)


def unlikelihood(log_probs: Tensor, mask: Tensor, weights: Tensor) -> Tensor:
    """It has the gradient of −log(1 − P), for each completion's probability P.

    That is next to nothing for one answer among many, and does not vanish as P nears 1.
    """
    whole = (log_probs.float() * mask).sum(1)
    odds = 1 / (-whole.detach()).expm1().clamp(min=1e-6)
    return (weights * odds * whole).sum() / mask.sum().clamp(min=1)
