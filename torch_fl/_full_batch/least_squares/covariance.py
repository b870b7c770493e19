"""How sure a fit is: the linearized covariance, along the constraints that bind."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..gauss_newton.spectrum import Spectrum
from ..gauss_newton.units import column_lengths
from .losses import Loss


class Uncertainty(NamedTuple):
    covariance: Tensor
    undetermined: Tensor  # a mask of the parameters


def uncertainty(
    residuals: Tensor, jacobian: Tensor, binding: Tensor, loss: Loss, eps: float
) -> Uncertainty:
    """`binding` has the gradient of each constraint and bound that holds the fit in place."""
    lengths = column_lengths(jacobian, binding)
    lengths = lengths.where(lengths > 0, 1)
    normals = torch.nn.functional.normalize(binding / lengths, dim=1, eps=1e-300)
    held = Spectrum.of(normals, eps).right
    along = torch.linalg.qr(held.T, mode="complete").Q[:, len(held) :]
    along *= along.norm(dim=1, keepdim=True) > 1e3 * torch.finfo(along.dtype).eps  # exactly fixed
    seen = Spectrum.of(jacobian / lengths @ along, eps)
    root = along @ (seen.right.T / seen.values) / lengths[:, None]
    unseen = along - along @ seen.right.T @ seen.right
    undetermined = unseen.norm(dim=1) > eps**0.5

    shape = root @ root.T
    variance = loss.variance(residuals, len(residuals) - len(seen.values))
    covariance = (variance * shape).where(shape != 0, 0)
    covariance[undetermined] = covariance[:, undetermined] = torch.nan
    covariance.diagonal()[undetermined] = torch.inf
    return Uncertainty(covariance, undetermined)
