"""How often the host waits for the device."""

import pytest
import torch
from torch import nn

import torch_fl
from tests.device import tasks
from tests.device.machine import DEVICE, counting_waits
from tests.device.tasks import BOUNDS, Training, batches, network

each_kind = pytest.mark.parametrize("kind", ["Lagrangian", "FLAdam"])


def assert_one_wait_a_step(training, parts=1, steps=10):
    """From the second step on. These steps take probes, and measure the optimizer's move."""
    data = batches(DEVICE, parts)
    training.step(data)  # it reads the scores, to see whether they are logits
    for _ in range(steps):
        with counting_waits() as waits:
            training.step(data)
        assert len(waits) == 1, waits


def test_the_count_sees_reads_and_blocking_copies():
    tensor = torch.ones(2, device=DEVICE)
    with counting_waits() as waits:
        (tensor * 2).sum().item()
        torch.ones(2).to(DEVICE)
    assert len(waits) == 2


@each_kind
@pytest.mark.parametrize("name", BOUNDS)
def test_a_step_waits_once(kind, name):
    assert_one_wait_a_step(Training(kind, network(DEVICE), [name]), steps=4)


@each_kind
@pytest.mark.parametrize("probes", ["auto", False])
def test_so_does_one_of_four_micro_batches(kind, probes):
    training = Training(kind, network(DEVICE), ["tensor", "parity", "floors"], probes=probes)
    assert_one_wait_a_step(training, parts=4)


@each_kind
def test_so_does_one_that_leaves_some_constraints_out(kind):
    training = Training(kind, network(DEVICE), ["tensor", "loss gap"])
    training.step(batches(DEVICE, 1))
    training.names = ["loss gap"]
    assert_one_wait_a_step(training, parts=2)


def test_so_does_one_within_bounds_on_many_tensors():
    model = network(DEVICE, depth=20)
    assert_one_wait_a_step(Training("FLAdam", model, ["tensor"], bounds=(-0.2, 0.2)), steps=3)
    assert tasks.weights(model).abs().max() == pytest.approx(0.2)


@pytest.mark.parametrize("device", ["cpu", DEVICE])
def test_so_does_one_with_a_bound_for_each_weight(device):
    model = nn.Linear(4, 2, bias=False).to(DEVICE)
    upper = torch.linspace(-0.9, -0.6, 4, device=device)
    assert_one_wait_a_step(Training("FLAdam", model, ["tensor"], bounds=(None, upper)), steps=3)
    assert (model.weight.cpu() <= upper.cpu()).all()


@pytest.mark.parametrize("size", [48, 20_000])
def test_check_waits_once_a_batch(size):
    model = nn.Sequential(nn.BatchNorm1d(4), network("cpu")).to(DEVICE)
    data = batches(DEVICE, 3, size)
    ceilings = torch.tensor([0.5, 0.6, 0.7], device=DEVICE)
    ids = torch.arange(size, device=DEVICE)

    def bounds(model, batch):
        losses = tasks.losses_of(model(batch[0]), batch)
        return tasks.bounds(BOUNDS)(model, batch) | {
            "each group": torch_fl.mean_bound(losses, batch[2], at_most=ceilings, num_groups=3),
            "each sample": torch_fl.Constraint(losses - 1, index=ids, size=size),
        }

    with counting_waits() as waits:
        torch_fl.check(model, data, ineq=bounds)
    assert len(waits) == len(data), waits
