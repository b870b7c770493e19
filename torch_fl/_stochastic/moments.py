"""Adam's update, and the metric that it implies."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from .._parameters.space import Space
from .._torch_internals import local, multiply_

_FLOOR = 0.1  # of the mean √v: an old row can be large where the recent gradients are not


class Moments:
    def __init__(self, space: Space, groups: Sequence[dict[str, Any]], states: Any) -> None:
        self._space, self._groups = space, _members(space, groups)
        self._states = [states[p] for p in space.params]
        for p, state in zip(space.params, self._states, strict=True):
            if "exp_avg" not in state:
                state["step"] = torch.zeros((), dtype=torch.float32)
                state["exp_avg"], state["exp_avg_sq"] = torch.zeros_like(p), torch.zeros_like(p)
        self._squares = [local(state["exp_avg_sq"]) for state in self._states]
        self._grads = [None if p.grad is None else local(p.grad).to_dense() for p in space.params]

    def step(self, may_fuse: bool) -> None:
        """AdamW. The fused kernel is faster, and differs from torch's default by rounding."""
        for group, members in self._groups:
            members = [i for i in members if self._grads[i] is not None]
            params = [local(self._space.params[i]) for i in members]
            grads: list[Any] = [self._grads[i] for i in members]
            fused = may_fuse and all(t.is_cpu and t.is_contiguous() for t in params + grads)
            adam(
                params,
                grads,
                [local(self._states[i]["exp_avg"]) for i in members],
                [self._squares[i] for i in members],
                [],
                [self._states[i]["step"] for i in members],
                fused=fused or None,
                decoupled_weight_decay=True,
                amsgrad=False,
                beta1=group["betas"][0],
                beta2=group["betas"][1],
                lr=group["lr"],
                weight_decay=group["weight_decay"],
                eps=group["eps"],
                maximize=False,
            )

    def rescale(self, factor: float) -> None:
        multiply_(self._squares, factor)

    def metric(self, lr: float) -> tuple[Tensor, float]:
        """T's diagonal per unit of `lr`, and the squared size of a typical gradient in it."""
        space = self._space
        corrections, shares = [1.0] * len(space.params), [1.0] * len(space.params)
        for group, members in self._groups:
            for i in members:
                corrections[i] = 1 / (
                    1 - group["betas"][1] ** max(float(self._states[i]["step"]), 1)
                )
                shares[i] = float(group["lr"]) / lr
        roots = space.flatten(self._squares)
        _scale(roots, corrections, space).sqrt_()
        eps = max(self._groups[0][0]["eps"], 1e-30)
        mean = float(space.total(roots.sum())) / space.whole_size
        diagonal = _scale(roots.add_(_FLOOR * mean + eps).reciprocal_(), shares, space)
        weight = sum(s * p.numel() for s, p in zip(shares, space.params, strict=True))
        return diagonal, (mean + eps) * weight

    def velocity_(self, diagonal: Tensor, lr: float) -> Tensor:
        """Turn the metric into T m plus the weight decay, in place."""
        parts = diagonal.split(self._space.sizes)
        for group, members in self._groups:
            decay = group["weight_decay"] * float(group["lr"]) / lr
            for i in members:
                momentum = local(self._states[i]["exp_avg"]).to(diagonal.device)
                part = parts[i].view(momentum.shape).mul_(momentum)
                if self._grads[i] is None:
                    part.zero_()
                elif decay:
                    part.add_(local(self._space.params[i]).to(diagonal.device), alpha=decay)
        return diagonal


def _members(
    space: Space, groups: Sequence[dict[str, Any]]
) -> list[tuple[dict[str, Any], list[int]]]:
    members: dict[int, list[int]] = {}
    for index, number in enumerate(space.group_numbers):
        members.setdefault(number, []).append(index)
    return [(groups[number], indices) for number, indices in members.items()]


def _scale(vector: Tensor, factors: list[float], space: Space) -> Tensor:
    if len(set(factors)) > 1:
        multiply_(vector.split(space.sizes), factors)
    elif factors[0] != 1:
        vector.mul_(factors[0])
    return vector
