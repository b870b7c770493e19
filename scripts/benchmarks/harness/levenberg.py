"""Plain Levenberg-Marquardt, with one weight on the mean square of the violations."""

from collections.abc import Iterator

import torch
from problems.equations import Problem
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_fl import FLGaussNewton
from torch_fl._full_batch.gauss_newton.derivatives import Derivatives


def steps(problem: Problem, weight: float) -> Iterator[None]:
    """It takes its Jacobians as `FLGaussNewton` does, so that only the steps differ."""
    optimizer, damping = FLGaussNewton(problem.params), None
    recorder = optimizer._run.recorder
    derivatives = Derivatives(recorder.differentiator, recorder.space(optimizer.param_groups))
    while True:
        parts = _parts(problem, weight)
        b = _joined(parts)
        a = torch.cat(
            [derivatives.jacobian(values) * factors[:, None] for values, factors in parts]
        )
        is_wide, start = len(a) < a.shape[1], parameters_to_vector(problem.params).detach()
        gram = a @ a.T if is_wide else a.T @ a
        damping = damping or 1e-3 * float(gram.trace())
        for _ in range(30):
            factor, failed = torch.linalg.cholesky_ex(gram + damping * torch.eye(len(gram)))
            solved = torch.cholesky_solve((b if is_wide else b @ a)[:, None], factor)[:, 0]
            vector_to_parameters(start - (solved @ a if is_wide else solved), problem.params)
            with torch.no_grad():
                if not failed and _joined(_parts(problem, weight)).norm() < b.norm():
                    damping /= 3
                    break
            vector_to_parameters(start.clone(), problem.params)
            damping *= 3
        yield


def _parts(problem: Problem, weight: float) -> list[tuple[Tensor, Tensor]]:
    """Each tensor of values, with the factor of each value in the sum of squares."""
    residuals = problem.residuals()
    parts = [(residuals, residuals.new_full([residuals.numel()], residuals.numel() ** -0.5))]
    for kind, values in problem.constraints().items():
        counts = (values > 0) | (kind == "eq")
        parts.append((values, counts.double() * (weight / len(values)) ** 0.5))
    return parts


def _joined(parts: list[tuple[Tensor, Tensor]]) -> Tensor:
    return torch.cat([values.detach().flatten() * factors for values, factors in parts])
