"""One rollout, checked, and the policy that collected it."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, kl_divergence

from torch_fl._core.devices import to_host

from .clipping import clipped_log_prob, sides_reached

NOT_ANEW = "The policy must compute its distribution from these parameters, anew on each call."
_LEAST_LOG_CHANCE = -30.0  # no run is long enough to draw a less likely rollout twice in a row


class Batch:
    def __init__(
        self,
        policy: Callable[[], Distribution],
        limits: int,
        like: Tensor,
        rewards: Any,
        clipped_to: Any,
        **given: Any,
    ) -> None:
        if rewards is not None:
            given["rewards"] = rewards
        tensors = {key: torch.as_tensor(each).detach() for key, each in given.items()}
        shape = tuple(tensors["dones"].shape)
        if len(shape) not in (1, 2) or tensors["dones"].numel() < 2:
            raise ValueError(
                f"dones needs the shape (steps, environments) or (steps,), with at least two "
                f"samples, not {shape}."
            )
        cost_shapes = [(*shape, limits), shape] if limits == 1 else [(*shape, limits)]
        wanted = {
            "advantages": [shape],
            "rewards": [shape],
            "cost_advantages": cost_shapes,
            "costs": cost_shapes,
        }
        for key, tensor in tensors.items():
            if key in wanted and tensor.shape not in wanted[key]:
                raise ValueError(
                    f"{key} has the shape {tuple(tensor.shape)}. With dones of shape {shape} and "
                    f"{limits} limits, it needs {wanted[key][0]}."
                )
            if not tensor.isfinite().all():
                raise ValueError(f"{key} holds NaN or infinity. Check the environment and critic.")
        self.dones = to_host(tensors["dones"].float()).reshape(shape[0], -1) != 0
        self.costs = to_host(tensors["costs"].to(like.dtype)).reshape(*self.dones.shape, limits)
        self.size = self.dones.size
        self.actions = tensors["actions"].to(like.device)
        self.step_reward = None if rewards is None else float(tensors["rewards"].to(like).mean())
        columns = [tensors["advantages"], tensors["cost_advantages"]]
        advantages = torch.cat([column.to(like).reshape(self.size, -1) for column in columns], 1)
        advantages = advantages - advantages[0]  # so that equal numbers leave no rounding
        self.advantages = advantages - advantages.mean(0)
        self.fingerprint = hash(tuple(to_host(t.to(like)).tobytes() for t in tensors.values()))
        self.old = _snapshot(policy)
        own = tuple(self.old.batch_shape + self.old.event_shape)
        if own != self.actions.shape or (own[: len(shape)] != shape and own[:1] != (self.size,)):
            raise ValueError(
                f"The policy draws actions of shape {own}, and actions has "
                f"{tuple(self.actions.shape)}. Both must start with {shape} or ({self.size},)."
            )
        self._clipped = None if clipped_to is None else sides_reached(self.actions, clipped_to)

    def may_recur(self) -> bool:
        """Whether the policy may well draw these very actions, as a nearly certain one does."""
        try:
            is_discrete = self.old.support is not None and self.old.support.is_discrete
        except NotImplementedError:  # a distribution of the user's own need not state its support
            is_discrete = not self.actions.is_floating_point()
        return is_discrete and float(self.old.log_prob(self.actions).sum()) > _LEAST_LOG_CHANCE

    def surrogates(self, new: Distribution) -> Tensor:
        """Their gradients are those of the reward and of each cost, for one step of an episode."""
        if self._clipped is None:
            log_probs = new.log_prob(self.actions)
        else:
            log_probs = clipped_log_prob(new, *self._clipped)
        log_probs = log_probs.reshape(self.size, -1).sum(1)
        return (log_probs[:, None] * self.advantages).mean(0)

    def divergence(self, new: Distribution) -> Tensor:
        try:
            return kl_divergence(self.old, new).sum() / self.size
        except NotImplementedError:
            raise TypeError(
                f"torch has no KL divergence for {type(new).__name__}. Add one with "
                "torch.distributions.register_kl."
            ) from None


@torch.no_grad()
def _snapshot(policy: Callable[[], Distribution]) -> Distribution:
    now = policy() if callable(policy) else None
    if not isinstance(now, Distribution):
        raise TypeError("policy must be a function that returns a torch Distribution.")
    try:
        return deepcopy(now)  # it may hold the parameters themselves
    except RuntimeError as error:  # it has a graph, which is from before this call
        raise ValueError(NOT_ANEW) from error
