"""The policy's Fisher metric, on the subspace in which conjugate gradients would search."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fl._core.qp.krylov import new_direction

DEPTH = 8  # products with the Fisher matrix, for each gradient
DAMPING = 0.1


def inverse_root(gradients: Tensor, fisher_times: Callable[[Tensor], Tensor]) -> Tensor:
    """R, with RᵀR = (F + damping)⁻¹ on the block Krylov space of the rows of `gradients`.

    One space for all rows keeps their Gram matrix symmetric and positive semidefinite, which
    separate truncated solves do not.
    """
    most = min(DEPTH * len(gradients), gradients.shape[1])
    basis, projected = (
        gradients.new_zeros(most, gradients.shape[1]),
        gradients.new_zeros(most, most),
    )
    waiting, size = deque(gradients), 0
    while waiting and size < most:
        vector = waiting.popleft()
        if not vector.any():
            continue
        vector = vector / vector.abs().max()
        rounding = 100 * torch.finfo(vector.dtype).eps * vector.norm()
        direction = new_direction(vector, basis, rounding)
        if direction is not None:
            basis[size] = direction
            waiting.append(fisher_times(basis[size]))
            projected[size] = basis @ waiting[-1]
            size += 1
    if not projected.isfinite().all():
        raise ValueError("The policy's KL divergence has a NaN or infinite second derivative.")
    curvatures, axes = torch.linalg.eigh(projected[:size, :size])  # reads the lower triangle
    return (axes * (curvatures.clamp(min=0) + DAMPING).rsqrt()).T @ basis[:size]
