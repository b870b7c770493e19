"""The papers' small problems, and the methods that they are compared with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

import fair_logistic_regression
import torch_fl
from helpers import clients

Function = Callable[[Tensor], Tensor]


def tensor(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


@dataclass
class Problem:
    loss: Function
    x0: Tensor
    ineq: Function | None = None
    eq: Function | None = None

    def steps(self, method: type, *args: Any, **options: Any) -> Iterator[tuple[Tensor, Any]]:
        """Yield x and the optimizer after each step."""
        x = self.x0.clone().requires_grad_()
        optimizer = method([x], *args, **options)

        def closure() -> None:
            optimizer.zero_grad()
            optimizer.backward(
                self.loss(x), ineq=self.ineq and self.ineq(x), eq=self.eq and self.eq(x)
            )

        while True:
            optimizer.step(closure)
            yield x.detach().clone(), optimizer

    def gaps(
        self, limit: int, method: type, *args: Any, tol: float = 1e-12, **options: Any
    ) -> list[float]:
        gaps = []
        for _, optimizer in islice(self.steps(method, *args, **options), limit):
            gaps.append(optimizer.report().kkt_gap)
            if gaps[-1] < tol:
                break
        return gaps

    def path(self, count: int, method: type, *args: Any, **options: Any) -> Tensor:
        return torch.stack(
            [self.x0, *(x for x, _ in islice(self.steps(method, *args, **options), count))]
        )


def client_losses(seed: int = 0) -> Problem:
    """Problem (22) of the FL paper."""
    data = clients.draw(seed)
    both = fair_logistic_regression.problem
    return Problem(lambda w: both(w, *data)[0], tensor([0] * 10), lambda w: both(w, *data)[1])


def random_qp(seed: int = 0) -> Problem:
    """Appendix B.2 of the FL paper."""
    rng = np.random.default_rng(seed)
    root, a, b, c = (tensor(rng.normal(size=size)) for size in ((20, 20), (10, 20), 10, 20))
    return Problem(lambda x: 0.5 * (root @ x).square().sum() + c @ x, 0 * c, lambda x: a @ x + b)


def wedge(x0: tuple[float, float] = (0.1, 0.9)) -> Problem:
    """The safe gradient flow's example: 0 ≤ x₁ ≤ x₂."""
    return Problem(
        lambda x: 0.25 * x.square().sum(-1) - 0.5 * x[..., 0] + 0.25 * x[..., 1],
        tensor(x0),
        lambda x: torch.stack([-x[0], x[0] - x[1]]),
    )


CAPACITY = tensor([2.7, 1.35, 2.7, 1.35, 2.025, 2.025, 2.7, 2.7, 1.35, 2.025])
INVERTER_OPTIMUM = torch.cat(
    [CAPACITY.sqrt(), 0 * CAPACITY, 4 * CAPACITY.sqrt() - 1, tensor([0] * 20)]
)


def inverter_errors(seed: int, distance: float, lr: float, count: int) -> list[float]:
    """Aug-PDG's example (53), from a random (x, λ) at a relative `distance` from the optimum."""
    direction = tensor(np.random.default_rng(seed).normal(size=50))
    size = INVERTER_OPTIMUM.norm()
    start = INVERTER_OPTIMUM + distance * size * direction / direction.norm()
    x = start[:20].clone().requires_grad_()

    def backward(optimizer: torch_fl.AugPDG, limits: Tensor | None = None) -> None:
        p, q = x.view(2, 10)
        ineq = torch.cat([p**2 + q**2 - CAPACITY, -p, p - 4 * CAPACITY])
        optimizer.zero_grad()
        loss = ((p - 4 * CAPACITY) ** 2 + q**2).sum()
        optimizer.backward(loss, ineq=torch_fl.Constraint(ineq, measured=limits))

    # One step with made-up values sets the multipliers to the drawn ones.
    optimizer, errors = torch_fl.AugPDG([x], lr, rho=0.1), []
    backward(optimizer, start[20:].clamp(min=0) / lr)
    optimizer.step()
    x.data.copy_(start[:20])
    for _ in range(count):
        state = torch.cat([x.detach(), optimizer.multipliers["ineq"]])
        errors.append(float((state - INVERTER_OPTIMUM).norm() / size))
        if errors[-1] < 1e-9:
            break
        backward(optimizer)
        optimizer.step()
    return errors


def lasso(seed: int = 0) -> tuple[Problem, np.ndarray]:
    """½ xᵀWx + ‖x‖₁ subject to Ax = b, and CVXPY's solution."""
    import cvxpy

    rng = np.random.default_rng(seed)
    root, a, b, x0 = (rng.normal(size=size) for size in ((10, 10), (4, 10), 4, 10))
    w, x = np.eye(10) + root @ root.T / 10, cvxpy.Variable(10)
    objective = cvxpy.Minimize(0.5 * cvxpy.quad_form(x, w) + cvxpy.norm1(x))
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    cvxpy.Problem(objective, [a @ x == b]).solve(solver="CLARABEL", **tight)
    w, a, b = map(tensor, (w, a, b))
    return Problem(lambda x: 0.5 * x @ w @ x, tensor(x0), eq=lambda x: a @ x - b), x.value


NONLINEAR_LASSO = Problem(
    lambda x: (x - tensor([1, 2, -1])).square().sum(),
    tensor([0.5, 0, 0]),
    eq=lambda x: torch.stack([x[0] ** 2 + x[1] - 1, x[1].sin() + x[2] - 0.5]),
)
NONLINEAR_OPTIMUM = tensor([0.23940648, 0.94268454, -0.30913850])


def transport(cost: Tensor, epsilon: float, steps: int) -> tuple[Tensor, Tensor]:
    """Entropic transport between uniform masses: PIPGD's plan, and log-domain Sinkhorn's."""
    import ot
    from scipy.special import wrightomega

    def entropy_prox(v: Tensor, step: float) -> Tensor:
        """Of ε Σ p log p, whose gradient is unbounded near 0, so it is the non-smooth term."""
        weight = step * epsilon
        return weight * tensor(wrightomega(v.numpy() / weight - 1 - np.log(weight)))

    n, mass = len(cost), tensor([1 / len(cost)] * len(cost))
    # Each point carries a mass of 1 here, which keeps the variables near 1.
    problem = Problem(
        lambda p: (cost * p).sum(),
        0 * cost + 1 / n,
        eq=lambda p: torch.cat([p.sum(0), p.sum(1)]) - 1,
    )
    run = problem.steps(torch_fl.PIPGD, 1.0, 20.0, 0.1 * epsilon, 0.6 * epsilon, entropy_prox)
    plan, _ = next(islice(run, steps - 1, None))
    reference = ot.sinkhorn(mass, mass, cost, epsilon, "sinkhorn_log", 10**5, 1e-11)
    return plan / n, reference


def primal_dual(
    problem: Problem, lr: float, dual_lr: float, count: int
) -> tuple[Tensor, list[float]]:
    """Gradient descent and projected ascent on the Lagrangian: the path and the KKT gaps."""
    x, multipliers, path, gaps = problem.x0, 0 * problem.ineq(problem.x0), [], []
    for _ in range(count):
        gradient, h, gap = _lagrangian(problem, x, multipliers)
        path.append(x), gaps.append(gap)
        x, multipliers = x - lr * gradient, (multipliers + dual_lr * h).clamp(min=0)
    return torch.stack(path), gaps


def augmented_lagrangian(problem: Problem, lr: float, rho: float, count: int) -> list[float]:
    """The method of multipliers, with 10 gradient steps between updates: the KKT gaps."""
    x, multipliers, gaps = problem.x0, 0 * problem.ineq(problem.x0), []
    for step in range(1, count + 1):
        shifted = (multipliers + rho * problem.ineq(x)).clamp(min=0)
        gradient, _, gap = _lagrangian(problem, x, shifted)
        x, multipliers = x - lr * gradient, multipliers if step % 10 else shifted
        gaps.append(gap)
    return gaps


def log_barrier(problem: Problem, mu: float, lr: float, count: int) -> Tensor:
    path = [problem.x0]
    for _ in range(count):
        path.append(path[-1] - lr * _lagrangian(problem, path[-1], -mu / problem.ineq(path[-1]))[0])
    return torch.stack(path)


def projected_gradient_on_wedge(problem: Problem, lr: float, count: int) -> Tensor:
    """The projection onto 0 ≤ x₁ ≤ x₂ pools the two where they are out of order, then clips."""
    path = [problem.x0]
    for _ in range(count):
        x = path[-1] - lr * torch.func.grad(problem.loss)(path[-1])
        path.append((x if x[0] <= x[1] else x.mean().expand(2)).clamp(min=0))
    return torch.stack(path)


def _lagrangian(problem: Problem, x: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor, float]:
    x = x.clone().requires_grad_()
    h = problem.ineq(x)
    (gradient,) = torch.autograd.grad(problem.loss(x) + multipliers @ h, x)
    h = h.detach()
    return gradient, h, float(max(gradient.norm(), (multipliers @ h).abs(), h.max()))
