"""A physics-informed network for Helmholtz's equation, with its boundary points as equalities."""

import argparse
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.func import grad, jacrev
from tqdm import trange

from torch_fl import FLGaussNewton, pointwise

torch.set_default_dtype(torch.float64)

# The equation is Δu + u = q on the square from −1 to 1, with u = 0 on its boundary.
WAVE_NUMBERS = math.pi * torch.tensor([1.0, 4.0])
INTERIOR_POINTS = 768
BOUNDARY_POINTS = 256
TOLERANCE = 1e-9  # of the residuals' mean square

# The error is measured on a grid.
GRID_SIDE = 100
GRID_AXIS = torch.linspace(-1, 1, GRID_SIDE)
GRID = torch.cartesian_prod(GRID_AXIS, GRID_AXIS)

Field = Callable[[Tensor], Tensor]  # from a point to a vector with one entry


class Run(NamedTuple):
    """The end of a training run."""

    u: Tensor  # on the grid
    errors: list[float]  # the relative L2 error after each step


def exact_solution(points: Tensor) -> Tensor:
    return torch.sin(WAVE_NUMBERS * points).prod(-1)


def equation_residual(u: Field, point: Tensor) -> Tensor:
    """Return Δu + u − q at one point."""

    def scalar_u(x: Tensor) -> Tensor:
        return u(x)[0]

    hessian = jacrev(grad(scalar_u))(point)
    source = (1 - WAVE_NUMBERS @ WAVE_NUMBERS) * exact_solution(point)
    return hessian.trace() + scalar_u(point) - source


def boundary_residual(u: Field, point: Tensor) -> Tensor:
    """Return u at one point of the boundary, where it should be 0."""
    return u(point)


def interior_points() -> Tensor:
    sobol = torch.quasirandom.SobolEngine(2, scramble=True)
    return 2 * sobol.draw(INTERIOR_POINTS) - 1


def boundary_points() -> Tensor:
    per_side = BOUNDARY_POINTS // 4
    along = torch.linspace(-1, 1, per_side + 1)[:-1]  # the last corner starts the next side
    ones = torch.ones(per_side)
    bottom = torch.stack([along, -ones], dim=1)
    right = torch.stack([ones, along], dim=1)
    return torch.cat([bottom, right, -bottom, -right])


def new_model() -> nn.Module:
    model = nn.Sequential(
        nn.Linear(2, 30),
        nn.Tanh(),
        nn.Linear(30, 30),
        nn.Tanh(),
        nn.Linear(30, 30),
        nn.Tanh(),
        nn.Linear(30, 1),
    )
    # The biases stay random: at 0 the network is an odd function, and the solution is even.
    for layer in model:
        if isinstance(layer, nn.Linear):
            nn.init.xavier_normal_(layer.weight)
    return model


def relative_error(u: Tensor) -> float:
    exact = exact_solution(GRID)
    return float((u - exact).norm() / exact.norm())


def train(name: str, steps: int, penalty: float | None) -> Run:
    """Train a new network under the equalities, or else with `penalty` on their mean square."""
    torch.manual_seed(0)
    model = new_model()
    interior = interior_points()
    boundary = boundary_points()
    optimizer = FLGaussNewton(model.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        residuals = pointwise(equation_residual, model, interior)
        boundary_residuals = pointwise(boundary_residual, model, boundary)
        if penalty is None:
            optimizer.backward(residuals, eq=boundary_residuals)
        else:
            optimizer.backward(residuals)
            optimizer.backward(penalty**0.5 * boundary_residuals)
        return residuals.square().mean()

    errors = []
    with trange(steps, desc=name) as progress:
        for _ in progress:
            loss = optimizer.step(closure)
            u = model(GRID).detach()[:, 0]
            errors.append(relative_error(u))
            progress.set_postfix(error=f"{errors[-1]:.1e}")
            if loss < TOLERANCE:
                break

    violation = model(boundary).abs().max()
    print(f"{name:14} relative error {errors[-1]:.2e}, and at most {violation:.1e} on the boundary")
    return Run(u, errors)


def draw_field(axes: Axes, title: str, values: Tensor) -> None:
    """Draw values on the grid as a map, in which 0 is white."""
    largest = values.abs().max()
    image = axes.imshow(
        values.view(GRID_SIDE, GRID_SIDE).T,
        vmin=-largest,
        vmax=largest,
        extent=(-1, 1, -1, 1),
        cmap="RdBu_r",
        origin="lower",
    )
    axes.set(title=title, xlabel="x", ylabel="y")
    axes.figure.colorbar(image)


def draw(runs: dict[str, Run]) -> Figure:
    """Return a figure of the solution under the equalities, its error, and every run's progress."""
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    solution_axes, error_axes, progress_axes = figure.subplots(1, 3)
    u = runs["equalities"].u
    draw_field(solution_axes, "the network's u", u)
    draw_field(error_axes, "its error", u - exact_solution(GRID))
    for name, run in runs.items():
        steps = range(1, len(run.errors) + 1)
        progress_axes.semilogy(steps, run.errors, label=name)
    progress_axes.set(title="relative L2 error", xlabel="step")
    progress_axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--penalties", type=float, nargs="*", default=[], help="weights to compare")
    parser.add_argument("--output", default="pinn.png")
    args = parser.parse_args()

    runs = {"equalities": train("equalities", args.steps, penalty=None)}
    for penalty in args.penalties:
        name = f"penalty {penalty:g}"
        runs[name] = train(name, args.steps, penalty)
    draw(runs).savefig(args.output, dpi=100)
    print("saved", args.output)


if __name__ == "__main__":
    main()
