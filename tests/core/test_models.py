"""Every optimizer on layers whose backward passes are unusual."""

import copy
import logging

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.shared.every_optimizer import (
    assert_same,
    batch,
    drift,
    every,
    fresh,
    network,
    probing,
    problem,
    train,
    weights,
)
from tests.shared.support import close, variable
from torch_fl import FLProximal


class NumpyTanh(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.y = np.tanh(x.detach().numpy())
        return torch.tensor(ctx.y)

    @staticmethod
    def backward(ctx, grad):
        return torch.tensor(grad.detach().numpy() * (1 - ctx.y**2))


class Replayed(torch.autograd.Function):
    """Recomputes a block, and calls `.backward()` inside, as reversible layers do."""

    @staticmethod
    def forward(ctx, block, x):
        ctx.block, ctx.x = block, x.detach()
        return block(x)

    @staticmethod
    def backward(ctx, grad):
        with torch.enable_grad():
            ctx.block(x := ctx.x.clone().requires_grad_()).backward(grad)
        return None, x.grad


class Counting(nn.Linear):
    """Changes a buffer in each way, though it is no norm layer."""

    def __init__(self):
        super().__init__(4, 4)
        self.register_buffer("calls", torch.zeros(())), self.register_buffer("sum", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        self.sum = self.sum + x.detach().sum()
        return super().forward(x)


class Model(nn.Module):
    """With `plain`, the same function by ordinary means."""

    def __init__(self, kind, plain):
        super().__init__()
        torch.manual_seed(1)
        self.kind, self.plain = kind, plain
        self.first, self.last = nn.Linear(4, 4), nn.Linear(4, 2)
        self.middle = {
            "lstm": lambda: nn.LSTM(2, 2, batch_first=True),
            "attention": lambda: nn.MultiheadAttention(2, 1, batch_first=True),
            "sparse": lambda: nn.Embedding(9, 4, sparse=not plain),
            "checkpoint": self.noisy_block,
            "reentrant": self.noisy_block,
            "replayed": Counting,
        }.get(kind, nn.Identity)()
        self.double()

    def noisy_block(self):
        return nn.Sequential(nn.Linear(4, 4, bias=False), nn.BatchNorm1d(4), nn.Dropout(0.2))

    def forward(self, x):
        z = self.first(x)
        if self.kind == "lstm":
            z = self.middle(z.view(-1, 2, 2))[0].flatten(1)
        elif self.kind == "attention":
            z = self.middle(*[z.view(-1, 2, 2)] * 3, need_weights=self.plain)[0].flatten(1)
        elif self.kind == "sparse":
            z = z + self.middle(torch.arange(len(x)) % 5)
        elif self.kind == "tied":
            z = self.first(z.tanh())
        elif self.kind == "replayed":
            z = self.middle(z) if self.plain else Replayed.apply(self.middle, z)
        elif self.kind != "numpy":
            reentrant = self.kind == "reentrant"
            z = (
                self.middle(z)
                if self.plain
                else checkpoint(self.middle, z, use_reentrant=reentrant)
            )
        return self.last(
            NumpyTanh.apply(z) if self.kind == "numpy" and not self.plain else z.tanh()
        )


KINDS = ["lstm", "attention", "sparse", "tied", "numpy", "checkpoint", "reentrant", "replayed"]
NO_HESSIAN = {"attention", "numpy", "reentrant", "replayed"}


@every
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_same_weights_as_the_plain_model(name, kind, monkeypatch):
    if name == "FLNewton" and kind in NO_HESSIAN:
        with pytest.raises(ValueError, match="second derivatives.*FLQuasiNewton"):
            train(*fresh(name, Model(kind, plain=False)))
        return
    ended = train(*probing(name, Model(kind, plain=False)), 4)
    monkeypatch.setattr("torch_fl._core.autograd.rows._CHUNK_ROWS", 1)
    close(ended, train(*fresh(name, Model(kind, plain=True)), 4), drift(name))


@pytest.mark.parametrize("kind", KINDS)
def test_the_step_matches_one_worked_out_with_plain_autograd(kind):
    def gradient(pick):
        model = Model(kind, plain=True)
        value = pick(*problem(model, *batch()))
        parts = torch.autograd.grad(value, list(model.parameters()))
        return value.detach(), torch.cat([part.reshape(-1) for part in parts])

    (_, g), (h, row) = gradient(lambda loss, _: loss), gradient(lambda _, c: c["eq"])
    model = Model(kind, plain=False)
    optimizer, start = FLProximal(model.parameters(), 0.1), weights(model)
    loss, constraints = problem(model, *batch())
    optimizer.backward(loss, eq=constraints["eq"], ineq=constraints["ineq"]["limits"] - 99)
    optimizer.step()
    close(weights(model), start - 0.1 * g - row * (h - 0.1 * row @ g) / (row @ row))


@every
@pytest.mark.parametrize("kind", ["checkpoint", "replayed"])
def test_trial_points_change_no_buffer(name, kind):
    if (name, kind) == ("FLNewton", "replayed"):
        return
    model, reference = Model(kind, plain=False), Model(kind, plain=False)
    problem(reference, *batch())[0].backward()
    train(*fresh(name, model), 1)
    assert_same(list(model.buffers()), list(reference.buffers()))


def test_rows_are_batched_and_a_failure_is_remembered(monkeypatch, caplog):
    calls, grad = [], torch.autograd.grad
    spy = lambda *a, **k: (calls.append(k["is_grads_batched"]), grad(*a, **k))[1]
    monkeypatch.setattr(torch.autograd, "grad", spy)
    train(*fresh("FLProximal"), 2)
    assert calls == [True, True]
    calls.clear()
    with caplog.at_level(logging.INFO, "torch_fl"):
        train(*fresh("FLProximal", Model("numpy", plain=False)), 2)
    assert calls.count(True) == 1 and calls[-6:] == [False] * 6 and len(caplog.records) == 1


@every
@pytest.mark.slow
@pytest.mark.xdist_group("compiled")  # one process compiles, and the rest is cached
def test_compiled_after_a_plain_backward_and_with_a_shorter_last_batch(name):
    eager = network()
    compiled = torch.compile(copy.deepcopy(eager))
    ends = []
    for model in (eager, compiled):
        _, optimizer = fresh(name, model)
        problem(model, *batch())[0].backward()
        if name == "FLNewton" and model is compiled:
            with pytest.raises(ValueError, match="second derivatives"):
                train(model, optimizer)
            return
        train(model, optimizer, 3)
        ends.append(train(model, optimizer, 2, data=batch(size=11)))
    close(*ends, drift(name))


def test_rows_of_a_tall_constant_matrix_with_an_unused_parameter():
    a, w, unused = torch.randn(100, 3, dtype=torch.float64), variable([1, 2, 3]), variable([1])
    optimizer = FLProximal([w, unused], 0.1)
    optimizer.backward(0 * w.sum(), eq=(a @ w)[:3] - 1)
    optimizer.step()
    close(w, torch.linalg.solve(a[:3], torch.ones(3, dtype=torch.float64)), 1e-8)
