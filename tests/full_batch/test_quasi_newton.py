"""FLQuasiNewton under many nearly dependent equalities."""

import torch
from torch import nn

from tests.shared.support import close, run, variable
from torch_fl import FLQuasiNewton

LEFT = torch.linspace(-1, 0, 150, dtype=torch.float64)[:, None]


def test_curved_ones_do_not_ruin_the_fit():
    """The curve must follow sin 3x on the left, and only should on the right."""
    net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).double()
    miss = lambda x: net(x) - torch.sin(3 * x)
    loss, optimizer = lambda: miss(-LEFT[::10]).square().mean(), FLQuasiNewton(net.parameters())
    run(optimizer, loss, eq=lambda: miss(LEFT), steps=80)
    assert loss() < 1e-3 and optimizer.report().violation < 5e-3


def test_straight_ones_are_met_at_once():
    x, powers = variable([0] * 12), LEFT ** torch.arange(12)
    optimizer, miss = FLQuasiNewton([x]), lambda: powers @ x - LEFT[:, 0] ** 2
    run(optimizer, lambda: 30 * (x - 1).square().sum(), eq=miss, steps=8)
    close(miss(), 0 * miss(), 1e-4)
    assert "give" not in optimizer._run.history.method
