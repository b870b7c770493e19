"""FLQuasiNewton under many nearly dependent equalities, and on random closures."""

import random

import numpy as np
import torch
from torch import nn

from tests.shared.support import run, variable
from torch_fl import FLQuasiNewton

LEFT_POINTS = torch.linspace(-1, 0, 150, dtype=torch.float64)[:, None]
RIGHT_POINTS = -LEFT_POINTS[::10]


def was_relaxed(optimizer):
    """Return whether the saved state holds a relaxation's ridge."""
    return "give" in optimizer._run.history.method


def test_curved_equalities_are_relaxed_and_do_not_ruin_the_fit():
    """The network is constrained to follow sin 3x on the left, and fitted to it on the right."""
    network = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).double()
    optimizer = FLQuasiNewton(network.parameters())

    def error(points):
        return network(points) - torch.sin(3 * points)

    def loss():
        return error(RIGHT_POINTS).square().mean()

    run(optimizer, loss, eq=lambda: error(LEFT_POINTS), steps=80)
    assert was_relaxed(optimizer)
    assert loss().item() < 1e-4
    assert optimizer.report().violation < 5e-3


def test_linear_equalities_are_met_without_relaxation():
    coefficients = variable([0] * 12)
    powers = LEFT_POINTS ** torch.arange(12)
    optimizer = FLQuasiNewton([coefficients])

    def error():
        return powers @ coefficients - LEFT_POINTS[:, 0] ** 2

    run(optimizer, lambda: 30 * (coefficients - 1).square().sum(), eq=error, steps=8)
    assert not was_relaxed(optimizer)
    assert error().abs().max().item() < 1e-6


def test_trial_points_see_the_draws_of_their_step():
    x = nn.Parameter(torch.ones(2))
    optimizer = FLQuasiNewton([x])
    draws = []

    def loss():
        draws.append((torch.rand(()).item(), np.random.rand(), random.random()))
        return (x - sum(draws[-1])).square().sum()

    run(optimizer, loss, steps=2)
    assert len(draws) > 2
    assert [len(set(column)) for column in zip(*draws, strict=True)] == [2, 2, 2]
