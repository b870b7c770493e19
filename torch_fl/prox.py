"""Proximal operators for `PIPGD`.

Any function `(v, step) -> argmin over x of step·g(x) + ½‖x − v‖²` serves as one. It is called
with each parameter of its group in turn.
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
    """g = `weight` ‖x‖₁."""

    weight: float
    elementwise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _check_weight(self.weight)

    def __call__(self, v: Tensor, step: float) -> Tensor:
        return v - v.clamp(-step * self.weight, step * self.weight)


@dataclass(frozen=True)
class GroupLasso:
    """g = `weight` times the sum of the Euclidean norms taken along `dim`.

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
        return v * torch.where(norms > threshold, 1 - threshold / norms, 0)


@dataclass(frozen=True)
class Box:
    """Keeps x between `lower` and `upper`: numbers, or tensors that broadcast."""

    lower: Tensor | float = -math.inf
    upper: Tensor | float = math.inf
    elementwise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not torch.as_tensor(self.lower <= self.upper).all():
            raise ValueError("Box needs lower <= upper everywhere.")

    def __call__(self, v: Tensor, step: float) -> Tensor:
        lower, upper = (torch.as_tensor(side, dtype=v.dtype) for side in (self.lower, self.upper))
        return v.clamp(lower.to(v.device), upper.to(v.device))


@dataclass(frozen=True)
class NonNegative:
    """Keeps x at or above 0."""

    elementwise: ClassVar[bool] = True

    def __call__(self, v: Tensor, step: float) -> Tensor:
        return v.clamp(min=0)


def _check_weight(weight: float) -> None:
    if not 0 <= weight < math.inf:
        raise ValueError(f"Invalid weight={weight!r}: it must be a number >= 0.")
