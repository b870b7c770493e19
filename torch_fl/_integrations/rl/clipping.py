"""The likelihood of actions that the environment clips (Fujita and Maeda, 2018).

All draws past a bound have one effect. Scoring each by the chance of that whole tail leaves the
policy gradient's mean as it is, and removes the noise of how far past it happened to fall.
"""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent


def sides_reached(actions: Tensor, clipped_to: Any) -> tuple[Tensor, Tensor]:
    """Return the clipped actions, and for each −1 at its low bound, 1 at its high one, or 0."""
    try:
        low, high = (torch.as_tensor(bound).to(actions).expand_as(actions) for bound in clipped_to)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            "clipped_to must be a pair (low, high), of numbers or of arrays with an action's shape."
        ) from error
    if not actions.is_floating_point() or not (low <= high).all():
        raise ValueError("clipped_to is for continuous actions, and needs low <= high.")
    sides = (actions >= high).int() - (actions <= low).int()
    return actions.clamp(low, high), sides


def clipped_log_prob(policy: Distribution, actions: Tensor, sides: Tensor) -> Tensor:
    """Return the log-likelihood of each dimension of each clipped action."""
    while isinstance(policy, Independent):
        policy = policy.base_dist
    try:
        below = policy.cdf(actions)
    except NotImplementedError:
        raise TypeError(
            f"clipped_to needs a policy with a cdf, as Normal has. {type(policy).__name__} has "
            "none, so leave clipped_to out."
        ) from None
    tail = torch.where(sides > 0, 1 - below, below)
    log_tail = tail.clamp(min=torch.finfo(tail.dtype).eps).log()
    return torch.where(sides == 0, policy.log_prob(actions), log_tail)
