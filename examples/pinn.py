"""A physics-informed network for Helmholtz's equation, with its boundary points as equalities.

python examples/pinn.py
"""

import argparse
import math
from collections.abc import Iterator

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_fl

WAVES = math.pi * torch.tensor([1.0, 4.0])
GRID = torch.cartesian_prod(*[torch.linspace(-1, 1, 100)] * 2)
EVERY = 100  # steps between measurements of the error


def solution(points: Tensor) -> Tensor:
    return torch.sin(WAVES * points).prod(1)


def boundary(count: int = 256) -> Tensor:
    along, ones = torch.linspace(-1, 1, count // 4 + 1)[:-1], torch.ones(count // 4)
    half = torch.cat([torch.stack([along, -ones], 1), torch.stack([ones, along], 1)])
    return torch.cat([half, -half])


def residual(model: nn.Module, points: Tensor) -> Tensor:
    """The mean square of Δu + u − q."""
    source = (1 - WAVES @ WAVES) * solution(points)
    u = model(points.requires_grad_())[:, 0]
    (slopes,) = torch.autograd.grad(u.sum(), points, create_graph=True)
    bends = [
        torch.autograd.grad(slopes[:, axis].sum(), points, create_graph=True)[0][:, axis]
        for axis in range(2)
    ]
    return (sum(bends) + u - source).square().mean()


def errors(steps: int, penalty: float | None) -> Iterator[float]:
    """Train under the equalities, or else with a penalty on their mean square."""
    torch.manual_seed(0)
    hidden = [layer for width in (2, 30, 30) for layer in (nn.Linear(width, 30), nn.Tanh())]
    model, edge = nn.Sequential(*hidden, nn.Linear(30, 1)), boundary()
    optimizer = torch_fl.FLAdam(model.parameters(), lr=1e-2)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        loss = residual(model, 2 * torch.rand(512, 2) - 1)
        if penalty is None:
            optimizer.backward(loss, eq=model(edge))
        else:
            (loss + penalty * model(edge).square().mean()).backward()
        optimizer.step()
        scheduler.step()
        if step % EVERY == 0:
            miss = model(GRID).detach()[:, 0] - solution(GRID)
            yield float(miss.norm() / solution(GRID).norm())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--penalties", type=float, nargs="*", default=[1, 100, 10000])
    parser.add_argument("--output", default="pinn.png")
    args = parser.parse_args()
    torch.set_num_threads(1)
    axes = (figure := Figure(figsize=(6.4, 3.8), layout="constrained")).subplots()
    for penalty in (None, *args.penalties):
        name = "FLAdam" if penalty is None else f"penalty {penalty:g}"
        curve = list(errors(args.steps, penalty))
        print(f"{name:14} relative error {curve[-1]:.2e}", flush=True)
        axes.semilogy(range(EVERY, args.steps + 1, EVERY), curve, label=name)
    axes.set(xlabel="step", ylabel="relative L2 error")
    axes.legend()
    figure.savefig(args.output, dpi=100)
