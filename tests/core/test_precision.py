"""Autocast and GradScaler."""

from contextlib import nullcontext

import pytest
import torch
from torch import nn

from tests.shared.every_optimizer import (
    NEED_A_CLOSURE,
    TABLE,
    batch,
    every,
    fresh,
    network,
    problem,
    train,
    weights,
)
from tests.shared.support import close, run


class Autocast(nn.Module):
    def __init__(self, dtype):
        super().__init__()
        torch.manual_seed(1)
        self.dtype = dtype
        self.layers = nn.Sequential(nn.Linear(4, 6), nn.LayerNorm(6), nn.Tanh(), nn.Linear(6, 2))

    def forward(self, x):
        with torch.autocast("cpu", self.dtype, enabled=self.dtype is not None):
            return self.layers(x)


def scaled_step(model, optimizer, scaler, boost=1.0):
    model.zero_grad()
    loss, constraints = problem(model, *batch(torch.float32))
    constraints["ineq"]["limits"] = constraints["ineq"]["limits"] * torch.tensor([1, boost])
    optimizer.backward(loss, **constraints, scaler=scaler)
    scaler.unscale_(optimizer)
    scaler.step(optimizer)
    scaler.update()


@every
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("whole_step", [False, True])
@pytest.mark.slow
def test_autocast_gives_the_same_model_within_noise(name, dtype, whole_step):
    (model, optimizer), steps = fresh(name, Autocast(dtype)), 25 if "Newton" in name else 6
    with torch.autocast("cpu", dtype, enabled=whole_step):
        ended = train(model, optimizer, steps)
    reference, exact = fresh(name, Autocast(None))
    start, expected = weights(reference), train(reference, exact, steps)
    if "Newton" in name:  # these magnify the noise along flat directions: compare what they reach
        is_stalled = optimizer.report().status == "stalled"  # rounding can hide every descent
        assert optimizer.report().objective < exact.report().objective + (
            0.4 if is_stalled else 0.1
        )
        assert optimizer.report().violation < exact.report().violation + 0.05
    else:
        assert (ended - expected).norm() < 0.1 * (expected - start).norm()


@pytest.mark.parametrize("name", ["FLNewton", "FLQuasiNewton"])
@pytest.mark.parametrize("impossible", [False, True])
@pytest.mark.slow
def test_only_a_violation_beyond_autocasts_rounding_is_infeasible(name, impossible):
    """No bf16 number is within 0.003 of 1.0039, and no square is negative."""
    layer, x = nn.Linear(2, 1), torch.ones(1, 2)
    optimizer = TABLE[name](layer.parameters())

    def miss():
        with torch.autocast("cpu", torch.bfloat16):
            out = layer(x).float().sum()
        return out.square() + 1 if impossible else out - 1.0039

    with pytest.warns(RuntimeWarning, match="Infeasible") if impossible else nullcontext():
        run(optimizer, lambda: sum(p.square().sum() for p in layer.parameters()), eq=miss, steps=30)
    assert (optimizer.report().status == "infeasible") == impossible


@every
def test_a_scaler_changes_nothing(name):
    model, optimizer = fresh(name, network(torch.float32))
    scaler = torch.amp.GradScaler("cpu", growth_interval=2)
    if name in NEED_A_CLOSURE:
        with pytest.raises(ValueError, match="GradScaler passes no closure"):
            scaled_step(model, optimizer, scaler)
        return
    reference, plain = fresh(name, network(torch.float32))
    for _ in range(5):
        scaled_step(model, optimizer, scaler)
        scaled_step(reference, plain, torch.amp.GradScaler("cpu", enabled=False))
    close(weights(model), weights(reference), 1e-5)


@pytest.mark.parametrize(
    "name", ["FLAdam", "FLProximal", "FLMomentum", "FLNewton", "FLPI", "PIPGD"]
)
def test_an_overflow_in_a_row_skips_the_step_and_lowers_the_scale(name):
    model, optimizer = fresh(name, Autocast(torch.float16))
    scaler, start = torch.amp.GradScaler("cpu", init_scale=256.0), weights(model)
    scaled_step(model, optimizer, scaler, boost=1e4)  # an inactive row: `.grad` alone is finite
    assert scaler.get_scale() == 128 and optimizer.report().status == "skipped"
    close(weights(model), start, 0)
    scaled_step(model, optimizer, scaler)
    reference, plain = fresh(name, Autocast(torch.float16))
    scaled_step(reference, plain, torch.amp.GradScaler("cpu", init_scale=128.0))
    close(weights(model), weights(reference), 0)
    assert not torch.equal(weights(model), start)
