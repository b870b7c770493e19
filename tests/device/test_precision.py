"""TF32, mixed precision, fused kernels and compiled models."""

import pytest
import torch
from torch import nn

import torch_fl
from tests.device import machine
from tests.device.machine import DEVICE, IS_SIMULATED, counting_waits
from tests.device.tasks import Training, batches, network, weights

# The simulated device has no autocast and no compiler, so there the CPU stands in.
REAL = torch.device("cpu") if IS_SIMULATED else DEVICE
each_kind = pytest.mark.parametrize("kind", ["Lagrangian", "FLAdam"])


def ended(training, device, dtype=None, steps=60):
    """Return the weights, after checking that they are near the bound, which binds."""
    data = batches(device, 2)
    if dtype is not None:
        training.model.forward = torch.autocast(device.type, dtype)(training.model.forward)
    for _ in range(steps):
        training.step(data)
    with torch.no_grad():
        means = training.model(torch.cat([batch[0] for batch in data])).float().mean(0)
    assert means[0].item() == pytest.approx(1, abs=0.05)
    assert training.holder.multipliers["tensor"][0] > 0
    return weights(training.model)


def assert_near_float32(kind, found, tolerance):
    plain = ended(Training(kind, network(REAL), ["tensor"]), REAL)
    torch.testing.assert_close(found, plain, atol=tolerance, rtol=0)


@each_kind
def test_bfloat16(kind):
    found = ended(Training(kind, network(REAL), ["tensor"]), REAL, torch.bfloat16)
    assert_near_float32(kind, found, 0.05)


@each_kind
@pytest.mark.parametrize("fused", [False, True])
def test_float16_under_a_scaler(kind, fused):
    scaler = torch.amp.GradScaler(REAL.type, init_scale=2.0**10)
    training = Training(kind, network(REAL), ["tensor"], scaler, fused=fused)
    assert_near_float32(kind, ended(training, REAL, torch.float16), 0.05)


@each_kind
def test_fused_adamw(kind):
    found = ended(Training(kind, network(DEVICE), ["tensor"], fused=True), DEVICE)
    assert_near_float32(kind, found, 1e-3)


@each_kind
def test_tf32(kind):
    with machine.tf32():
        found = ended(Training(kind, network(DEVICE), ["tensor"]), DEVICE)
    assert_near_float32(kind, found, 0.05)


@each_kind
@pytest.mark.filterwarnings("ignore:TensorFloat32 tensor cores")
def test_a_compiled_model(kind):
    torch.compiler.reset()
    training = Training(kind, network(REAL), ["tensor"])
    training.model.compile(backend="aot_eager" if IS_SIMULATED else "inductor")
    assert_near_float32(kind, ended(training, REAL), 1e-3)


@each_kind
def test_a_scaler_skips_an_overflow_and_adds_only_its_own_wait(kind):
    scaler = torch.amp.GradScaler(DEVICE.type, init_scale=2.0**10)
    training = Training(kind, network(DEVICE), ["tensor"], scaler)
    data = batches(DEVICE, 2)
    for _ in range(3):
        training.step(data)
    with counting_waits() as waits:
        training.step(data)
    assert len(waits) == 2, waits

    before = weights(training.model)
    hook = training.model[0].weight.register_hook(lambda grad: grad * torch.inf)
    training.step(data)
    hook.remove()
    assert torch.equal(weights(training.model), before)
    training.step(data)
    assert scaler.get_scale() == 2**9
    assert training.holder.report().status == "ok"


def test_enforce_meets_equalities_under_tf32():
    """Without a turn to the biases, about one in five of these is left outside."""
    for seed in range(10):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 3)).to(DEVICE)
        data = [torch.randn(200, 6).to(DEVICE)]
        equalities = {"eq": lambda model, x: model(x).mean(0) - 0.3}
        with machine.tf32():
            torch_fl.enforce(model, data, loss=lambda _, x: x.new_zeros(()), **equalities)
            assert model(data[0]).mean(0).sub(0.3).abs().max() <= 1e-5


@pytest.mark.parametrize("size", [6, 16])
def test_minimize_stops_near_the_minimum_under_tf32_and_says_why(size):
    matrix = torch.randn(3 * size, size)
    target = torch.randn(3 * size, 8)
    least = (matrix @ torch.linalg.lstsq(matrix, target).solution - target).square().sum()
    matrix = matrix.to(DEVICE)
    target = target.to(DEVICE)
    with machine.tf32():
        start = matrix.new_zeros(size, 8)
        result = torch_fl.minimize(lambda x: (matrix @ x - target).square().sum(), start)
    assert result.nit < 300
    assert result.fun == pytest.approx(least.item(), rel=1e-3)
    assert result.success or "TF32" in result.message


def test_enforce_on_a_recurrent_model_after_a_precision_was_set(request):
    convolutions = torch.backends.cudnn.conv
    before = convolutions.fp32_precision
    request.addfinalizer(lambda: setattr(convolutions, "fp32_precision", before))
    convolutions.fp32_precision = "ieee"
    model = nn.GRU(4, 2).to(REAL)
    data = [batch[0] for batch in batches(REAL, 1)]
    verdict = torch_fl.enforce(
        model,
        data,
        loss=lambda model, x: model(x)[0].square().mean(),
        ineq=lambda model, x: torch_fl.mean_bound(model(x)[0][:, 0], at_least=0.5),
    )
    assert verdict.met
    assert torch.backends.cudnn.enabled
