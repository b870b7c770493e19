"""Turns a Hessian H into a positive definite matrix B, and changes the step as little as it can.

Only the curvature along the active constraints decides a step. So B first gains curvature across
them, as an augmented Lagrangian does: B = H + ρ NᵀN, where the rows of N are their unit normals.
Eigenvalues that are still near zero or negative are then replaced.
"""

import torch
from torch import Tensor

from torch_fl._core.types import Array

from .box import AT_BOUND
from .subproblem import Subproblem


def convexified(
    hessian: Tensor, subproblem: Subproblem, values: Array
) -> tuple[Tensor, Subproblem]:
    """Return R with R Rᵀ = B⁻¹, and the subproblem whose gradient makes up for ρ NᵀN.

    Args:
        values: the constraints' values h.
    """
    space = subproblem.jacobian.space
    tolerance = max(1e-11, space.eps)
    normals, distances = _active_normals(subproblem, values)
    eigenvalues, eigenvectors, rho = stiffened(hessian, normals, tolerance)
    if rho:
        shift = (rho * distances @ normals).to(subproblem.gradient)
        subproblem = subproblem._replace(gradient_shift=shift)
        hessian_norm = float(torch.linalg.matrix_norm(hessian, 2))
    else:
        hessian_norm = float(eigenvalues.abs().max())

    # A replaced eigenvalue is large enough to keep the step within ten times the size of x.
    longest_step = 10 * (1 + space.norm(space.params))
    gradient_norm = subproblem.stationarity(subproblem.gradient)
    floor = max(gradient_norm / longest_step, 100 * tolerance * hessian_norm) or 1.0
    is_positive = eigenvalues > tolerance * hessian_norm
    eigenvalues = torch.where(is_positive, eigenvalues, eigenvalues.abs().clamp(min=floor))
    return eigenvectors * eigenvalues.rsqrt(), subproblem


def stiffened(hessian: Tensor, normals: Tensor, tolerance: float) -> tuple[Tensor, Tensor, float]:
    """Return the eigenvalues and the eigenvectors of H + ρ NᵀN, and ρ.

    ρ is 0 if H is positive definite, or if there are no normals. Otherwise it is the first of
    three sizes that leaves no eigenvalue negative, or the last of them.

    Args:
        tolerance: the share of H's norm below which an eigenvalue counts as zero.
    """
    eigenvalues, eigenvectors = torch.linalg.eigh(hessian)
    hessian_norm = float(eigenvalues.abs().max())
    rho = 0.0
    if len(normals) and eigenvalues[0] <= tolerance * hessian_norm:
        for rho in (0.01 * hessian_norm, hessian_norm, 100 * hessian_norm):
            eigenvalues, eigenvectors = torch.linalg.eigh(hessian + rho * normals.T @ normals)
            if eigenvalues[0] > -tolerance * hessian_norm:
                break
    return eigenvalues, eigenvectors, rho


def _active_normals(subproblem: Subproblem, values: Array) -> tuple[Tensor, Tensor]:
    """Return the unit normals of the active constraints and bounds, and x's distance from each."""
    jacobian = subproblem.jacobian
    rows = jacobian.rows.double()
    if jacobian.mix is not None:
        rows = torch.from_numpy(jacobian.mix).to(rows) @ rows
    row_norms = rows.norm(dim=1)
    is_binding = subproblem.equality | (subproblem.last_multipliers > 0)
    is_active = torch.from_numpy(is_binding).to(rows.device) & (row_norms > 0)
    normals = rows[is_active] / row_norms[is_active, None]
    distances = torch.from_numpy(values).to(rows)[is_active] / row_norms[is_active]
    if subproblem.step_bounds is None:
        return normals, distances

    lower, upper = subproblem.step_bounds
    at_lower = (lower > -AT_BOUND) & (subproblem.gradient > 0)
    at_upper = (upper < AT_BOUND) & (subproblem.gradient < 0)
    at_bound = at_lower | at_upper
    bound_normals = torch.diag(at_bound.to(rows))[at_bound]
    bound_distances = distances.new_zeros(len(bound_normals))
    return torch.cat([normals, bound_normals]), torch.cat([distances, bound_distances])
