"""Each public feature gives on the device what it gives on the CPU."""

import contextlib
import copy
import io

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_fl
import torch_fl.rl
from tests.device import machine, tasks
from tests.device.machine import DEVICE, only_simulated
from tests.device.tasks import BOUNDS, Training, batches, network, weights
from tests.shared import every_optimizer

CPU = torch.device("cpu")


def trained(kind, names, device, parts=2, **options):
    training = Training(kind, network(device), names, **options)
    data = batches(device, parts)
    for _ in range(6):
        training.step(data)
    return training


def under_bounds(kind, names):
    def run(device):
        training = trained(kind, names, device)
        multipliers = [each.cpu() for each in training.holder.multipliers.values()]
        assert str(training.holder.summary())
        return torch.cat([weights(training.model), *multipliers])

    return run


def exact(name, dtype=torch.float64):
    def run(device):
        model = network(device, dtype=dtype)
        x, y, _ = batches(device, 1, dtype=dtype)[0]
        optimizer = every_optimizer.TABLE[name](model.parameters())
        every_optimizer.train(model, optimizer, 3, data=(x, y[:, None].expand(-1, 2)))
        return weights(model)

    return run


def indexed(device):
    model = network(device)
    optimizer = torch_fl.FLAdam(model.parameters(), 0.01, bounds=(-0.4, 0.4))
    for step, batch in enumerate(batches(device, 6)):
        losses = tasks.losses_of(model(batch[0]), batch)
        ids = torch.arange(48, device=device) + 48 * (step % 2)
        optimizer.zero_grad()
        optimizer.backward(
            losses.mean(), ineq=torch_fl.Constraint(losses - 0.5, index=ids, size=96)
        )
        optimizer.step()
    return weights(model)


class Checkpointed(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return checkpoint(self.inner, x, use_reentrant=False)


def checkpointed(device):
    """A run without probes would differ from the plain model's."""
    model = Checkpointed(network(device))
    training = Training("Lagrangian", model, ["tensor"])
    for _ in range(6):
        training.step(batches(device, 2))
    plain = trained("Lagrangian", ["tensor"], device)
    torch.testing.assert_close(weights(model), weights(plain.model))
    return weights(model)


def resumed(device):
    first = trained("FLAdam", ["tensor", "floors"], device)
    file = io.BytesIO()
    torch.save(first.optimizer.state_dict(), file)
    file.seek(0)
    second = Training("FLAdam", copy.deepcopy(first.model), first.names)
    second.optimizer.load_state_dict(torch.load(file, map_location="cpu"))
    for training in (first, second):
        training.step(batches(device, 2))
    torch.testing.assert_close(weights(first.model), weights(second.model))
    return weights(second.model)


def checked(device):
    verdict = torch_fl.check(network(device), batches(device), ineq=tasks.bounds(BOUNDS))
    values = [row["value"] for row in verdict.rows() if row["status"] != "unobserved"]
    return torch.tensor(values, device=CPU)


def rates(device):
    x, y, groups = batches(device, 1)[0]
    found = torch_fl.fairness.rates("recall", x[:, 0], y, groups, probabilities=False)
    return torch.tensor(list(found.values()), device=CPU)


def enforced(device):
    model = network(device)
    bounds = tasks.bounds(["tensor", "floors"])
    assert torch_fl.enforce(model, batches(device, 2), loss=tasks.loss, ineq=bounds).met
    assert torch_fl.check(model, batches(device, 2), ineq=bounds).met
    return torch.zeros(0, device=CPU)  # its search counts decisions, so rounding can divert it


def certified(device):
    model = network(device)
    held_out = batches(device, 2, 400, seed=1)
    options = {"loss": tasks.loss, "ineq": tasks.bounds(["share"])}
    assert torch_fl.certify(model, batches(device, 2, 200), held_out, **options).met
    assert torch_fl.check(model, batches(device, 1, 3000, seed=2), ineq=options["ineq"]).met
    return torch.zeros(0, device=CPU)


def minimized(device):
    """Its start is a saddle, which it leaves by a random nudge."""
    start = torch.zeros(2, dtype=torch.float64, device=device)
    result = torch_fl.minimize(
        lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, start, ineq=lambda x: 0.5 - x[1], bounds=(-3, 3)
    )
    assert result.success
    return result.x.abs().cpu()


def fitted(device):
    times = torch.linspace(0, 2, 12, dtype=torch.float64, device=device)
    readings = 2 * (-1.5 * times).exp() + (20 * times).sin() / 50
    result = torch_fl.least_squares(
        lambda x: x[0] * (-x[1] * times).exp() - readings,
        times.new_ones(2),
        ineq=lambda x: x[1] - 1,
    )
    assert result.success
    return torch.cat([result.x, result.covariance.flatten()]).cpu()


def trust_region(device):
    x, y, _ = batches(device, 1)[0]
    model = network(device)
    optimizer = torch_fl.rl.FLTrustRegion(model.parameters(), [1.0])
    optimizer.step(
        lambda: torch.distributions.Categorical(logits=model(x)),
        actions=y,
        advantages=x[:, 1],
        cost_advantages=x[:, 2],
        costs=y,
        dones=torch.arange(48, device=device) % 8 == 7,
    )
    return weights(model)


IN_FLOAT32 = {
    "Lagrangian": under_bounds("Lagrangian", ["masked", "linear", "loss gap"]),
    "Lagrangian on rates": under_bounds("Lagrangian", ["odds", "floors", "overlapping", "share"]),
    "FLAdam": under_bounds("FLAdam", ["tensor", "parity", "classes"]),
    "FLProximal in float32": exact("FLProximal", torch.float32),
    "indexed": indexed,
    "checkpointed": checkpointed,
    "resumed": resumed,
    "check": checked,
    "rates": rates,
    "enforce": enforced,
    "certify": certified,
}
FEATURES = IN_FLOAT32 | {name: exact(name) for name in every_optimizer.TABLE if name != "FLAdam"}
FEATURES |= {"minimize": minimized, "least_squares": fitted, "FLTrustRegion": trust_region}


def assert_as_on_the_cpu(name, setting):
    expected = FEATURES[name](CPU)
    with setting:
        found = FEATURES[name](DEVICE)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=2e-4)


@pytest.mark.parametrize("name", FEATURES)
def test_on_the_device(name):
    assert_as_on_the_cpu(name, contextlib.nullcontext())


@contextlib.contextmanager
def as_the_default(device):
    torch.set_default_device(device)
    try:
        yield
    finally:
        torch.set_default_device(None)


@pytest.mark.parametrize("name", FEATURES)
def test_where_it_is_the_default_device(name):
    assert_as_on_the_cpu(name, as_the_default(DEVICE))


@only_simulated
@pytest.mark.parametrize("name", IN_FLOAT32)
def test_where_it_lacks_float64(name):
    assert_as_on_the_cpu(name, machine.simulated.switched(has_float64=False))
