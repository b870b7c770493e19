"""Differential equations with known solutions, as least squares under constraints."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from scipy.optimize import brentq
from torch import Tensor, nn
from torch.func import grad, jacrev

from torch_fl import pointwise

PI = math.pi
Field = Callable[[Tensor], Tensor]  # from points, in the last dimension, to a number for each


@dataclass
class Problem:
    net: nn.Module
    residuals: Callable[[], Tensor]
    constraints: Callable[[], dict[str, Tensor]]  # under "eq" and "ineq"
    error: Callable[[], float]
    unknowns: dict[str, Tensor] = field(default_factory=dict)
    redraw: Callable[[], object] = lambda: None  # between steps

    @property
    def params(self) -> list[Tensor]:
        return [*self.net.parameters(), *self.unknowns.values()]


class Square(nn.Module):
    """A tanh network with Xavier weights, which sees its rectangle as [−1, 1]²."""

    def __init__(self, lower: tuple, upper: tuple, width: int = 30, depth: int = 3) -> None:
        super().__init__()
        self.lower, self.upper = torch.tensor([lower, upper], dtype=torch.float64)
        inputs = [2] + [width] * (depth - 1)
        hidden = [part for count in inputs for part in (nn.Linear(count, width), nn.Tanh())]
        self.layers = nn.Sequential(*hidden, nn.Linear(width, 1)).double()
        for layer in self.layers[::2]:
            nn.init.xavier_normal_(layer.weight)
            nn.init.zeros_(layer.bias)

    def forward(self, points: Tensor) -> Tensor:
        return self.layers(2 * (points - self.lower) / (self.upper - self.lower) - 1)[..., 0]

    def inside(self, count: int) -> Tensor:
        engine = torch.quasirandom.SobolEngine(2, True, int(torch.randint(2**31, ())))
        return torch.lerp(self.lower, self.upper, engine.draw(count, dtype=torch.float64))

    def side(self, axis: int, end: int, count: int) -> Tensor:
        """The points at which coordinate `axis` is lowest (`end` 0) or highest (1)."""
        shares = ((torch.arange(count, dtype=torch.float64) + 0.5) / count)[:, None].repeat(1, 2)
        shares[:, axis] = end
        return torch.lerp(self.lower, self.upper, shares)

    def edge(self, count: int) -> Tensor:
        return torch.cat([self.side(axis, end, count // 4) for axis in (0, 1) for end in (0, 1)])

    @torch.no_grad()
    def error(self, solution: Field) -> float:
        """Relative, in L2, on a grid."""
        shares = torch.cartesian_prod(*[torch.linspace(0, 1, 101, dtype=torch.float64)] * 2)
        grid = torch.lerp(self.lower, self.upper, shares)
        return float((self(grid) - solution(grid)).norm() / solution(grid).norm())


def bends(u: Field, x: Tensor) -> Tensor:
    """The second derivative along each axis."""
    return jacrev(grad(u))(x).diagonal()


def _values(net: Square, points: Tensor, wanted: Field) -> Tensor:
    return pointwise(lambda u, x: u(x) - wanted(x), net, points)


def _ripples(x: Tensor) -> Tensor:
    return torch.sin(PI * x[..., 0]) * torch.sin(4 * PI * x[..., 1])


def helmholtz() -> Problem:
    """Δu + u = q."""
    net = Square((-1, -1), (1, 1))
    inside, edge = net.inside(768), net.edge(256)

    def equation(u: Field, x: Tensor) -> Tensor:
        return bends(u, x).sum() + u(x) - (1 - 17 * PI**2) * _ripples(x)

    return Problem(
        net,
        lambda: pointwise(equation, net, inside),
        lambda: {"eq": pointwise(lambda u, x: u(x), net, edge)},
        lambda: net.error(_ripples),
    )


def convection() -> Problem:
    """uₜ + 40 uₓ = 0, periodic in x."""
    net = Square((0, 0), (2 * PI, 1))
    inside, start, left = net.inside(1024), net.side(1, 0, 128), net.side(0, 0, 128)
    speed, period = torch.tensor([[40, 1], [2 * PI, 0]], dtype=torch.float64)

    def solution(x: Tensor) -> Tensor:
        return torch.sin(x[..., 0] - 40 * x[..., 1])

    def conditions() -> dict[str, Tensor]:
        periodic = pointwise(lambda u, x: u(x) - u(x + period), net, left)
        return {"eq": torch.cat([_values(net, start, solution), periodic])}

    return Problem(
        net,
        lambda: pointwise(lambda u, x: grad(u)(x) @ speed, net, inside),
        conditions,
        lambda: net.error(solution),
    )


def _from_rest(equation: Callable[[Any, Tensor], Tensor], solution: Field) -> Problem:
    """On the unit square, with u given at both ends and at the start, where uₜ is 0."""
    net = Square((0, 0), (1, 1))
    inside, start = net.inside(1024), net.side(1, 0, 64)
    given = torch.cat([start, net.side(0, 0, 64), net.side(0, 1, 64)])

    def conditions() -> dict[str, Tensor]:
        speeds = pointwise(lambda u, x: grad(u)(x)[1], net, start)
        return {"eq": torch.cat([_values(net, given, solution), speeds])}

    return Problem(
        net, lambda: pointwise(equation, net, inside), conditions, lambda: net.error(solution)
    )


def wave() -> Problem:
    """uₜₜ = 4 uₓₓ."""

    def solution(point: Tensor) -> Tensor:
        x, t = (PI * point).unbind(-1)
        return torch.sin(x) * torch.cos(2 * t) + torch.sin(3 * x) * torch.cos(6 * t) / 2

    def equation(u: Field, x: Tensor) -> Tensor:
        xx, tt = bends(u, x)
        return tt - 4 * xx

    return _from_rest(equation, solution)


def klein_gordon() -> Problem:
    """uₜₜ − uₓₓ + u³ = f."""

    def solution(point: Tensor) -> Tensor:
        x, t = point.unbind(-1)
        return x * torch.cos(5 * PI * t) + (x * t) ** 3

    def equation(u: Field, point: Tensor) -> Tensor:
        (x, t), (xx, tt) = point, bends(u, point)
        force = -25 * PI**2 * x * torch.cos(5 * PI * t) + 6 * x * t * (x**2 - t**2)
        return tt - xx + u(point) ** 3 - force - solution(point) ** 3

    return _from_rest(equation, solution)


def inverse() -> Problem:
    """The diffusivity k in uₜ = k uₓₓ, from 200 readings with noise of 0.05."""
    net = Square((0, 0), (1, 1), width=16, depth=2)
    k = torch.ones((), dtype=torch.float64, requires_grad=True)
    inside, sensors = net.inside(1024), net.inside(200)
    ends = torch.cat([net.side(0, 0, 32), net.side(0, 1, 32)])

    def solution(point: Tensor) -> Tensor:
        x, t = point.unbind(-1)
        modes = (torch.sin(n * PI * x) * torch.exp(-0.1 * (n * PI) ** 2 * t) for n in (1, 2))
        return sum(modes)

    def laws() -> dict[str, Tensor]:
        heat = pointwise(lambda u, x: grad(u)(x)[1] - k * bends(u, x)[0], net, inside)
        return {"eq": torch.cat([heat, pointwise(lambda u, x: u(x), net, ends)])}

    readings = solution(sensors) + 0.05 * torch.randn(200, dtype=torch.float64)
    return Problem(
        net,
        lambda: pointwise(lambda u, x: u(x), net, sensors) - readings,
        laws,
        lambda: net.error(solution),
        {"k": k},
    )


def obstacle() -> Problem:
    """A membrane of least mean square slope, over a dome, on [−2, 2]². Its edge is held."""
    net = Square((-2, -2), (2, 2), width=16, depth=2)
    inside, edge, beneath = net.inside(1024), net.edge(128), net.inside(1024) / 2
    beneath = beneath[beneath.norm(dim=1) < 0.95][:256]
    contact = brentq(lambda r: r**2 * (1 - math.log(r / 2)) - 1, 0.1, 1)

    def dome(x: Tensor) -> Tensor:
        return (1 - x.square().sum(-1)).clamp(min=0).sqrt()

    def solution(x: Tensor) -> Tensor:
        radius, height = x.norm(dim=-1), contact**2 / math.sqrt(1 - contact**2)
        return torch.where(radius < contact, dome(x), -height * torch.log(radius / 2))

    return Problem(
        net,
        lambda: pointwise(lambda u, x: grad(u)(x), net, inside),
        lambda: {"eq": _values(net, edge, solution), "ineq": -_values(net, beneath, dome)},
        lambda: net.error(solution),
        redraw=lambda: inside.copy_(net.inside(1024)),  # or the network hides its slopes between
    )
