"""Proximal operators for `PIPGD`.

Any function `(v, step) -> argmin over x of step·g(x) + ½‖x − v‖²` serves as one. It is called
with each parameter of its group in turn. With bounds or FSDP shards, it must treat each entry by
itself, and say so with the attribute `elementwise = True`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

__all__ = ["L1", "Box", "GroupLasso", "NonNegative"]

Prox = Callable[[Tensor, float], Tensor]


@dataclass(frozen=True)
class L1:
    """The operator of g = `weight` ‖x‖₁, which is soft thresholding.

    Each entry moves toward 0 by `step * weight`, and stops there.
    """

    weight: float
    elementwise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _check_weight(self.weight)

    def __call__(self, v: Tensor, step: float) -> Tensor:
        threshold = step * self.weight
        return v - v.clamp(-threshold, threshold)


@dataclass(frozen=True)
class GroupLasso:
    """The operator of g = `weight` times the sum of the Euclidean norms taken along `dim`.

    Each group's norm falls by `step * weight`, and stops at 0.

    For a linear layer's weight, `dim=1` removes outputs and `dim=0` inputs. None makes the whole
    parameter one group.
    """

    weight: float
    dim: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        _check_weight(self.weight)

    def __call__(self, v: Tensor, step: float) -> Tensor:
        norms = torch.linalg.vector_norm(v, dim=self.dim, keepdim=True)
        threshold = step * self.weight
        shrinkage = torch.where(norms > threshold, 1 - threshold / norms, 0)
        return v * shrinkage


@dataclass(frozen=True)
class Box:
    """The projection onto `lower` ≤ x ≤ `upper`. Each is a number, or a tensor that broadcasts."""

    lower: Tensor | float = -math.inf
    upper: Tensor | float = math.inf
    elementwise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not torch.as_tensor(self.lower <= self.upper, device="cpu").all():
            raise ValueError("Box needs lower <= upper everywhere.")

    def __call__(self, v: Tensor, step: float) -> Tensor:
        lower = torch.as_tensor(self.lower, dtype=v.dtype, device=v.device)
        upper = torch.as_tensor(self.upper, dtype=v.dtype, device=v.device)
        return v.clamp(lower, upper)


@dataclass(frozen=True)
class NonNegative:
    """The projection onto x ≥ 0."""

    elementwise: ClassVar[bool] = True

    def __call__(self, v: Tensor, step: float) -> Tensor:
        return v.clamp(min=0)


def _check_weight(weight: float) -> None:
    if not 0 <= weight < math.inf:
        raise ValueError(f"Invalid weight={weight!r}: it must be a number >= 0.")
