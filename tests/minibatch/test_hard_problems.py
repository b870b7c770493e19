"""FLAdam on the kinds of constraint that break a plain Lagrangian method. Warnings are errors."""

import math

import pytest
import torch
from problems.tasks import census, mlp
from torch import nn

from tests.shared.support import close, cosine, run, tensor, variable
from torch_fl import Constraint, FLAdam


@pytest.mark.parametrize("lr", [1e-3, 3e-3, 1e-2])
@pytest.mark.long
def test_a_network_of_least_norm_through_three_points(lr):
    model, x = mlp(1, 16, 16, 1, activation=nn.Tanh), torch.tensor([[0], [0.5], [1]])
    errors = lambda: model(x)[:, 0] - torch.tensor([0, 1, 0])
    norm = lambda: sum(p.square().sum() for p in model.parameters())
    cosine(FLAdam(model.parameters(), lr), 2000, lambda: (norm(), {"eq": errors()}))
    assert errors().abs().max() < 1e-3 and norm() < 25


@pytest.mark.long
def test_a_mean_square_held_at_zero():
    model, grid = mlp(1, 24, 24, 1, activation=nn.Tanh), torch.linspace(-1, 1, 64)[:, None]
    solution = torch.sin(math.pi * grid)

    def evaluate():
        u = model(x := grid.clone().requires_grad_())
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (bend + math.pi**2 * solution).square().mean(), {"eq": u[[0, -1]].square().mean()}

    cosine(FLAdam(model.parameters(), 3e-3), 1500, evaluate)
    assert (model(grid) - solution).abs().max() < 0.003


@pytest.mark.slow
def test_a_floor_on_precision():
    (x, y, _), model = census(), nn.Linear(107, 1)
    precision = lambda chosen, labels: (chosen * labels).sum() / chosen.sum().clamp(min=1)

    def evaluate():
        rows = torch.randint(len(x), (256,))
        logits, labels = model(x[rows])[:, 0], y[rows]
        soft, hard = precision(logits.sigmoid(), labels), precision(logits > 0, labels)
        recall = (logits.sigmoid() * labels).sum() / labels.sum()
        return -recall, {"ineq": Constraint(0.9 - soft, measured=0.9 - hard)}

    cosine(FLAdam(model.parameters(), 0.01), 1500, evaluate)
    assert precision(model(x)[:, 0] > 0, y) == pytest.approx(0.9, abs=0.03)


@pytest.mark.long
def test_a_long_plateau_at_a_low_rate_is_not_infeasible():
    model, x = mlp(1, 16, 16, 1, activation=nn.Tanh), torch.tensor([[0], [0.5], [1]])
    errors = lambda: model(x)[:, 0] - torch.tensor([0, 1, 0])
    norm = lambda: sum(p.square().sum() for p in model.parameters())
    run(FLAdam(model.parameters(), 2e-4), norm, eq=errors, steps=3000)
    assert errors().abs().max() < 0.01


def test_rounding_in_a_constant_rate_is_no_decay():
    ends = []
    for rate in (lambda k: 0.01, lambda k: 0.01 * k / k):
        x = variable([3.0, 2.0])
        optimizer = FLAdam([x])
        for step in range(1, 200):
            optimizer.param_groups[0]["lr"] = rate(step)
            run(optimizer, lambda x=x: x @ x, ineq=lambda x=x: 6 - x.sum())
        ends.append(x)
    close(*ends, 1e-7)


def test_a_violated_bound_pulls_from_the_first_step():
    x = variable([0.0, 0.0])
    run(FLAdam([x], 0.01), lambda: (x - 1).square().sum(), ineq=lambda: x + tensor([1, -1]))
    close(x, [-0.01, 0.01], 1e-6)


def test_an_objective_that_touches_little_of_a_large_tensor():
    x = torch.zeros(20_000, requires_grad=True)
    cosine(FLAdam([x], 0.01), 1000, lambda: ((x[0] - 1) ** 2, {"ineq": x[0] - 0.2}))
    close(x[0], 0.2, 1e-6)


@pytest.mark.parametrize("alike", [True, False])
@pytest.mark.long
def test_eight_constraints_over_eight_accumulated_calls(alike):
    """Alike parts give the very same steps. Others give the same answer."""
    rows, offsets = torch.randn(8, 8, 12).double(), torch.randn(8, 8).double()
    if alike:
        rows, offsets = rows[:1].expand(8, -1, -1), offsets[:1].expand(8, -1)
    ends = []
    for parts in (1, 8):
        x = variable([0.0] * 12)
        optimizer = FLAdam([x], 0.03)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(
            optimizer, steps := 40 if alike else 600
        )
        for _ in range(steps):
            optimizer.zero_grad()
            for a, b in zip(rows.chunk(parts), offsets.chunk(parts), strict=True):
                values = (a @ x + b).mean(0) - offsets.mean(0) - 0.01
                optimizer.backward((x - 1).square().sum() / parts, ineq=values / parts)
            optimizer.step(), scheduler.step()
        ends.append(x)
    close(*ends, 1e-7 if alike else 0.01)
    assert optimizer.multipliers["ineq"].any()


def test_under_maximize_the_constraints_still_hold():
    x = variable([0, 0])
    optimizer = FLAdam([x], 0.02, maximize=True)
    cosine(optimizer, 600, lambda: (x.sum(), {"ineq": x @ x - 2}))
    close(x, [1, 1], 1e-8), close(optimizer.multipliers["ineq"], 0.5, 1e-5)


def test_bounds_hold_at_every_step_beside_a_constraint():
    x, target = variable([0.5] * 3), tensor([1, 0.4, -1])
    optimizer = FLAdam([x], 0.02, bounds=(0, None))
    optimizer.register_step_post_hook(lambda *_: close(x.min().clamp(max=0), 0, 0))
    cosine(optimizer, 800, lambda: ((x - target).square().sum(), {"eq": x.sum() - 1}))
    close(x, [0.8, 0.2, 0], 1e-8)
