"""SciPy's robust losses ρ(z), where z is a residual's square in units of `f_scale`."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_fl._core.devices import to_host
from torch_fl._core.types import Array

Rho = Callable[[Tensor], Sequence[Tensor]]  # ρ and its first two derivatives


def _huber(z: Tensor) -> Sequence[Tensor]:
    root = z.clamp(min=1).sqrt()
    rho = z.where(z <= 1, 2 * root - 1)
    slope = 1 / root
    second_derivative = (z > 1) * -0.5 / root**3
    return rho, slope, second_derivative


def _soft_l1(z: Tensor) -> Sequence[Tensor]:
    root = (1 + z).sqrt()
    rho = 2 * z / (root + 1)
    slope = 1 / root
    second_derivative = -0.5 / root**3
    return rho, slope, second_derivative


_NAMED: dict[str, Rho] = {
    "linear": lambda z: (z, torch.ones_like(z), torch.zeros_like(z)),
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": lambda z: (z.log1p(), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (z.arctan(), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}


class Loss:
    def __init__(self, loss: str | Callable[[Array], Array], f_scale: float) -> None:
        if not (callable(loss) or loss in _NAMED):
            raise ValueError(f"loss must be one of {list(_NAMED)} or a function, not {loss!r}.")
        if not 0 < f_scale < math.inf:
            raise ValueError(f"f_scale must be positive and finite, not {f_scale}.")
        self._rho = _on_tensors(loss) if callable(loss) else _NAMED[loss]
        self._scale = f_scale
        self._is_linear = loss == "linear"

    def softened(self, residuals: Tensor) -> Tensor:
        """Return residuals whose squares are the losses, with first derivatives to match."""
        if self._is_linear:
            return residuals
        plain = residuals.detach()
        z = (plain.double() / self._scale).square()
        rho, slope, _ = self._rho(z)
        shrink = (rho / z).where(z > 1e-12, slope).sqrt()
        values = plain * shrink.to(plain)
        derivatives = (slope / shrink).to(plain)
        return values + derivatives * (residuals - plain)

    def variance(self, residuals: Tensor, freedom: int) -> float:
        """Return Huber's estimate of the variance that multiplies (JᵀJ)⁻¹.

        Under the linear loss it is the variance of the noise.
        """
        z = (residuals / self._scale).square()
        _, slope, second_derivative = self._rho(z)
        influences = slope * residuals
        curvatures = slope + 2 * z * second_derivative
        if freedom <= 0:
            return math.inf
        mean_curvature = curvatures.mean()
        if not mean_curvature > 0:
            return math.inf
        params_per_residual = 1 - freedom / len(z)
        correction = 1 + params_per_residual * curvatures.var(correction=0) / mean_curvature**2
        return float(correction**2 * influences.square().sum() / freedom / mean_curvature**2)


def _on_tensors(loss: Callable[[Array], Array]) -> Rho:
    def rho(z: Tensor) -> Sequence[Tensor]:
        rows = z.new_tensor(loss(to_host(z)))
        if rows.shape != (3, len(z)) or (rows[0] < 0).any():
            raise ValueError(
                "A loss must return an array of three rows, as for SciPy: values that are not "
                "negative, and their first and second derivatives."
            )
        return rows.unbind()

    return rho
