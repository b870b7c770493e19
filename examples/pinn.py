"""A physics-informed network for Helmholtz's equation, with its boundary points as equalities."""

import argparse
import math
from collections.abc import Callable

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.func import grad, jacrev
from tqdm import trange

from torch_fl import FLGaussNewton, pointwise

torch.set_default_dtype(torch.float64)
WAVES = math.pi * torch.tensor([1.0, 4.0])
GRID = torch.cartesian_prod(*[torch.linspace(-1, 1, 100)] * 2)
ENOUGH = 1e-9  # the residuals' mean square


def solution(points: Tensor) -> Tensor:
    return torch.sin(WAVES * points).prod(-1)


def equation(u: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Δu + u − q, at one point."""
    laplacian = jacrev(grad(lambda x: u(x)[0]))(x).trace()
    return laplacian + u(x)[0] - (1 - WAVES @ WAVES) * solution(x)


def boundary(count: int = 256) -> Tensor:
    along, ones = torch.linspace(-1, 1, count // 4 + 1)[:-1], torch.ones(count // 4)
    half = torch.cat([torch.stack([along, -ones], 1), torch.stack([ones, along], 1)])
    return torch.cat([half, -half])


def network() -> nn.Module:
    hidden = [layer for width in (2, 30, 30) for layer in (nn.Linear(width, 30), nn.Tanh())]
    net = nn.Sequential(*hidden, nn.Linear(30, 1))
    for layer in net[::2]:  # the biases stay random: at 0 the network is odd, and u is even
        nn.init.xavier_normal_(layer.weight)
    return net


def train(name: str, steps: int, penalty: float | None) -> tuple[Tensor, list[float]]:
    """Under the equalities, or with a weight on their mean square. Returns u and its errors."""
    torch.manual_seed(0)
    net, edge, errors = network(), boundary(), []
    inside = 2 * torch.quasirandom.SobolEngine(2, scramble=True).draw(768) - 1
    optimizer = FLGaussNewton(net.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        residuals, on_edge = (
            pointwise(equation, net, inside),
            pointwise(lambda u, x: u(x), net, edge),
        )
        if penalty is None:
            optimizer.backward(residuals, eq=on_edge)
        else:
            optimizer.backward(residuals)
            optimizer.backward(penalty**0.5 * on_edge)
        return residuals.square().mean()

    with trange(steps, desc=name) as bar:
        for _ in bar:
            loss, u = optimizer.step(closure), net(GRID).detach()[:, 0]
            errors.append(float((u - solution(GRID)).norm() / solution(GRID).norm()))
            bar.set_postfix(error=f"{errors[-1]:.1e}")
            if loss < ENOUGH:
                break
    on_edge = net(edge).abs().max()
    print(f"{name:14} relative error {errors[-1]:.2e}, and at most {on_edge:.1e} on the boundary")
    return u, errors


def draw(u: Tensor, curves: dict[str, list[float]]) -> Figure:
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    *maps, axes = figure.subplots(1, 3)
    fields = {"the network's u": u, "its error": u - solution(GRID)}
    for panel, (title, field) in zip(maps, fields.items(), strict=True):
        size, style = field.abs().max(), {"cmap": "RdBu_r", "origin": "lower"}
        image = panel.imshow(
            field.view(100, 100).T, vmin=-size, vmax=size, extent=(-1, 1) * 2, **style
        )
        panel.set(title=title, xlabel="x", ylabel="y")
        figure.colorbar(image)
    for name, errors in curves.items():
        axes.semilogy(range(1, len(errors) + 1), errors, label=name)
    axes.set(title="relative L2 error", xlabel="step")
    axes.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--penalties", type=float, nargs="*", default=[], help="weights to compare")
    parser.add_argument("--output", default="pinn.png")
    args = parser.parse_args()
    penalties = {"equalities": None} | {f"penalty {w:g}": w for w in args.penalties}
    runs = {name: train(name, args.steps, weight) for name, weight in penalties.items()}
    curves = {name: errors for name, (_, errors) in runs.items()}
    draw(runs["equalities"][0], curves).savefig(args.output, dpi=100)
    print("saved", args.output)
