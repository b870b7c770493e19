"""Small cases, each of which leans on one part of FLAdam's law. Lower is better in all."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from harness.trainers import ours, train
from torch import Tensor, nn
from training import EVERY

import torch_fl
from problems.hard_tasks import HARD
from problems.many_constraints import class_pairs
from problems.tasks import mlp


def _steps(
    params: list[Tensor], lr: float, count: int, decay: bool = True
) -> Iterator[torch_fl.FLAdam]:
    """Yields the optimizer for each step's `backward` calls."""
    optimizer = torch_fl.FLAdam(params, lr)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, count, lr * (not decay))
    for _ in range(count):
        optimizer.zero_grad()
        yield optimizer
        optimizer.step()
        scheduler.step()


def _variable(size: int, scale: float = 0.1) -> Tensor:
    return (scale * torch.randn(size, dtype=torch.float64)).requires_grad_()


def not_convex(seed: int) -> Tensor:
    x = _variable(2)
    for optimizer in _steps([x], 0.01, 600):
        optimizer.backward((x[0] - 1) ** 2 - x[1] ** 2 + x[1], eq=x[1])
    return x.detach()[1].abs()


def far_start(seed: int) -> Tensor:
    x = _variable(2)
    for optimizer in _steps([x], 0.003, 3000):
        optimizer.backward(x[0] ** 2 + (x[1] - 1) ** 2 + x[0] * x[1], eq=x.sum() - 2)
    return (x.detach() - torch.tensor([0, 2])).abs().max()


def mean_square(seed: int) -> Tensor:
    x = _variable(4)
    for optimizer in _steps([x], 0.01, 1000):
        optimizer.backward((x - 1).square().sum(), eq=x[:2].square().mean())
    return x.detach()[:2].abs().max()


def _through_three_points() -> tuple[Tensor, Tensor]:
    """The network of least norm. It collapses to 0 at first, and the multipliers wind up."""
    model, x = mlp(1, 16, 16, 1, activation=nn.Tanh), torch.tensor([[0], [0.5], [1]])
    for optimizer in _steps(list(model.parameters()), 0.01, 2000):
        size = sum(p.square().sum() for p in model.parameters())
        optimizer.backward(size, eq=(errors := model(x)[:, 0] - torch.tensor([0, 1, 0])))
    return size.detach(), errors.detach().abs().max()


def three_points(seed: int) -> Tensor:
    return _through_three_points()[1]


def overshoot(seed: int) -> Tensor:
    return max(_through_three_points()[0] for _ in range(3))


def noisy_rows(seed: int) -> Tensor:
    x = _variable(50)
    for optimizer in _steps([x], 0.02, 1500):
        optimizer.backward((x - 1).square().sum(), eq=x + 0.1 * torch.randn(50))
    return x.detach().square().mean().sqrt()


def seldom_observed(seed: int) -> Tensor:
    x = _variable(2)
    for optimizer in _steps([x], 0.03, 600):
        across = torch_fl.Constraint(x[1], observed=torch.rand(()) < 0.3)
        optimizer.backward((x[0] - 1) ** 2 - x[1] ** 2 + x[1], eq=across)
    return x.detach()[1].abs()


def impossible(seed: int) -> float:
    x, largest = _variable(3, 1), 0.0
    for optimizer in _steps([x], 0.01, 3000, decay=False):
        optimizer.backward((x - 1).square().sum(), ineq=x.sigmoid().mean() + 0.5, eq=x[0] - x[1])
        largest = max(largest, float(optimizer.multipliers.get("ineq", 0)))
    return largest


def zero_gradient(seed: int) -> Tensor:
    x = _variable(2, 1e-9)
    for optimizer in _steps([x], 0.01, 1000):
        optimizer.backward((x[0] - 1) ** 2 + (x[1] - 2) ** 2, eq=x.sum() ** 2)
    return (x.detach() - torch.tensor([-0.5, 0.5])).abs().max()


def accumulation(seed: int) -> Tensor:
    x, offsets = _variable(2), torch.tensor([-1.0, 1.0])
    for optimizer in _steps([x], 0.01, 600):
        for offset in offsets:
            optimizer.backward((x - 1).square().sum() / 2, eq=(x[0] + offset * (x[1] + 1)) / 2)
    return (x.detach() - torch.tensor([0, 1])).abs().max()


def _end(task: str, field: str, seed: int) -> float:
    return getattr(train((EVERY | {"9,900 pairs": class_pairs})[task], ours, seed), field)[-1]


def loosened(seed: int) -> Tensor:
    x = _variable(4)
    for step, optimizer in enumerate(_steps([x], 0.02, 2000, decay=False)):
        optimizer.backward((x - 1).square().sum(), ineq=x @ x - (-0.1 if step < 1000 else 1))
    return (x.detach() - 0.5).abs().max()


def awakening(seed: int) -> Tensor:
    x = _variable(4, 0.01)
    for optimizer in _steps([x], 0.02, 400, decay=False):
        optimizer.backward(
            (x - 6).square().sum(), ineq=(h := (10 * (x - 3)).sigmoid().mean() - 0.3)
        )
    return h.detach().abs()


def exact_under_sgd(seed: int) -> float:
    x, errors = _variable(2), []
    lagrangian = torch_fl.Lagrangian(optimizer := torch.optim.SGD([x], 0.1))
    for _ in range(600):
        optimizer.zero_grad()
        lagrangian((x - 1).square().sum(), ineq=x - 0.5).backward()
        optimizer.step()
        errors.append(float((x.detach() - 0.5).abs().max()))
    return max(errors[400:])


CASES: dict[str, tuple[Callable[[int], Tensor | float], str]] = {
    "not convex": (not_convex, "violation"),
    "far start": (far_start, "error in x"),
    "mean square": (mean_square, "error in x"),
    "three points": (three_points, "a small network's violation"),
    "overshoot": (overshoot, "that network's norm, from the worst of 3 starts"),
    "noisy rows": (noisy_rows, "violation"),
    "seldom observed": (seldom_observed, "violation"),
    "impossible": (impossible, "the largest multiplier"),
    "zero gradient": (zero_gradient, "error in x"),
    "accumulation": (accumulation, "error in x"),
    "exact under SGD": (exact_under_sgd, "error in x"),
    "loosened": (loosened, "error in x"),
    "awakening": (awakening, "distance from the bound"),
    **{
        task: (partial(_end, task, "scores"), "score")
        for task in (
            "PINN, points",
            "PINN, mean square",
            "9,900 pairs",
            "class loss",
            "radio",
            *HARD,
        )
    },
    **{
        task: (partial(_end, task, "violations"), "violation")
        for task in ("swing-up", "pairwise", "forgetting")
    },
}
