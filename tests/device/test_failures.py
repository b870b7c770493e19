"""NaN, and a lack of memory."""

import logging

import pytest
import torch

import torch_fl
from tests.device import machine
from tests.device.machine import DEVICE, only_simulated
from tests.device.tasks import Training, batches, network, weights
from torch_fl._core.autograd.rows import Differentiator

each_kind = pytest.mark.parametrize("kind", ["Lagrangian", "FLAdam"])


def with_a_nan(data):
    x, *rest = data[0]
    return [(x * torch.nan, *rest), *data[1:]]


@each_kind
def test_a_nan_in_one_micro_batch_is_raised_by_the_step_and_changes_nothing(kind):
    data = batches(DEVICE, 2)
    spoilt, clean = (Training(kind, network(DEVICE), ["tensor"]) for _ in range(2))
    for number in range(5):
        if number == 3:
            with pytest.raises(ValueError, match="value of constraint 'tensor'"):
                spoilt.step(with_a_nan(data))
        spoilt.step(data)
        clean.step(data)
    torch.testing.assert_close(weights(spoilt.model), weights(clean.model))


@each_kind
def test_a_nan_that_a_scaler_takes_for_an_overflow_is_named(kind):
    data = batches(DEVICE, 2)
    training = Training(kind, network(DEVICE), ["tensor"], torch.amp.GradScaler(DEVICE.type))
    training.step(with_a_nan(data))
    with pytest.warns(RuntimeWarning, match="skipped.*constraint 'tensor'"):
        training.optimizer.zero_grad()
        training.holder.report()


def out_of_memory(*_, **__):
    raise torch.OutOfMemoryError("CUDA out of memory")


@pytest.mark.parametrize("shortages", [1, 2, 3])
def test_probes_go_on_after_a_lack_of_memory_unless_it_lasts(shortages, monkeypatch, caplog):
    caplog.set_level(logging.WARNING, "torch_fl")
    training = Training("Lagrangian", network(DEVICE), ["tensor"])
    data = batches(DEVICE, 1)
    with monkeypatch.context() as patch:
        patch.setattr(Differentiator, "gradients", out_of_memory)
        for _ in range(shortages):
            training.step(data)
    for _ in range(60):
        training.step(data)
    is_lasting = shortages == 3
    assert ("run out of memory" in caplog.text) == is_lasting
    assert training.holder._driver.law.is_probing != is_lasting
    assert training.model(data[0][0])[:, 0].mean().item() == pytest.approx(1, abs=0.15)


def test_a_lack_of_memory_is_not_blamed_on_the_groups(monkeypatch):
    x, _, groups = batches(DEVICE, 1)[0]
    monkeypatch.setattr(torch.Tensor, "index_select", out_of_memory)
    with pytest.raises(torch.OutOfMemoryError):
        torch_fl.fairness.demographic_parity(x[:, 0], groups, 0.1, num_groups=3)


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad * ctx.saved_tensors[0]


@only_simulated
def test_the_trial_of_a_custom_graph_reads_what_it_saved_only_once():
    """A compiled model is such a graph, and saves all its activations."""
    x = torch.ones(1, device=DEVICE, requires_grad=True)
    activations = x.expand(100_000) * 2
    optimizer = torch_fl.FLAdam([x], probes=True)
    reads = []
    with machine.simulated.switched(on_wait=lambda kind, size: reads.append((kind, size))):
        optimizer.backward(Square.apply(activations).mean(), ineq=1 - x)
    assert reads.count(("read", activations.nbytes)) == 1


@only_simulated
def test_a_gram_matrix_takes_a_few_large_products(monkeypatch):
    x = torch.ones(1_000_000, device=DEVICE, requires_grad=True)
    products = []
    addmm = torch.Tensor.addmm_
    monkeypatch.setattr(torch.Tensor, "addmm_", lambda *given: products.append(addmm(*given)))
    optimizer = torch_fl.FLProximal([x], 0.1)
    optimizer.backward(x.sum(), eq=x.view(4, -1).mean(1))
    optimizer.step()
    assert 1 <= len(products) <= 2
