"""One table of optimizers and one small constrained model, for the checks that all must pass."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torch_fl

TABLE = {
    "FLAdam": partial(torch_fl.FLAdam, lr=0.01),
    "FLProximal": partial(torch_fl.FLProximal, lr=0.05, gain=0.2),
    "FLMomentum": partial(torch_fl.FLMomentum, lr=0.02, momentum=0.5, gain=0.2),
    "FLNewton": partial(torch_fl.FLNewton, lr=0.5),
    "FLQuasiNewton": partial(torch_fl.FLQuasiNewton),
    "FLPI": partial(torch_fl.FLPI, lr=0.05, gain=0.2, integral_gain=0.02),
    "SafeGradientFlow": partial(torch_fl.SafeGradientFlow, lr=0.05, alpha=4.0),
    "AugPDG": partial(torch_fl.AugPDG, lr=0.05, rho=1.0),
    "PIPGD": partial(
        torch_fl.PIPGD, lr=0.5, gamma=0.1, kp=1.0, ki=1.0, prox=torch_fl.prox.L1(0.01)
    ),
}
NEED_A_CLOSURE = {"FLQuasiNewton", "SafeGradientFlow"}
every = pytest.mark.parametrize("name", TABLE)


def enough(name, slowest):
    """Steps for a small problem. The methods that solve for their multipliers need fewer."""
    if "Newton" in name:
        return 40
    return 350 if name in ("FLProximal", "FLMomentum", "SafeGradientFlow") else slowest


def network(dtype=torch.float64):
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2)).to(dtype)


def batch(dtype=torch.float64, size=16):
    generator = torch.Generator().manual_seed(2)
    x = torch.randn(size, 4, generator=generator, dtype=torch.float64)
    return x.to(dtype), x[:, :2].sin().to(dtype)


def problem(model, x, y, share=1):
    """Means over the batch, so that parts of it add up to the whole. The first limit binds."""
    out = model(x).to(y.dtype)
    loss = F.mse_loss(out, y) + 0.1 * out.square().mean()
    limits = torch.stack([0.3 - out[:, 0].mean(), out[:, 1].square().mean() - 9])
    constraints = {"ineq": {"limits": limits * share}, "eq": (out[:, 1].mean() + 0.2) * share}
    return loss * share, constraints


def train(model, optimizer, steps=6, *, data=None, zero=None, between=None, after=None, parts=1):
    """The plain loop. `between` runs after backward, and `after` after the step."""
    x, y = data or batch(next(model.parameters()).dtype)

    def closure():
        (zero or optimizer.zero_grad)()
        for chunk in zip(x.chunk(parts), y.chunk(parts), strict=True):
            loss, constraints = problem(model, *chunk, share=1 / parts)
            optimizer.backward(loss, **constraints)
        if between is not None:
            between()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
        if after is not None:
            after()
    return weights(model)


def fresh(name, model=None, **options):
    model = network() if model is None else model
    return model, TABLE[name](model.parameters(), **options)


def probing(name, model=None):
    """FLAdam would do without probes on a graph that it cannot tell to be safe."""
    return fresh(name, model, **{"probes": True} if name == "FLAdam" else {})


def weights(model):
    whole = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([p.detach().reshape(-1) for p in whole])


def drift(name):
    """How far apart rounding may set two short float64 runs that add in different orders.

    A step magnifies it by the condition of its metric. FLNewton keeps curvatures down to 1e-11 of
    the largest; the other methods' Gram matrices and BFGS estimates are far milder.
    """
    return torch.finfo(torch.float64).eps * (1e12 if name == "FLNewton" else 1e9)


def assert_same(a, b):
    """Exact equality of nested state."""
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        a, b = list(a.values()), [b[key] for key in a]
    if isinstance(a, (list, tuple)):
        for left, right in zip(a, b, strict=True):
            assert_same(left, right)
    else:
        assert torch.equal(a, b) if torch.is_tensor(a) else a == b
