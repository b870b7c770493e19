"""Graphs that are unfit for a second backward pass give the plain model's step, or are refused."""

import copy
import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.shared.every_optimizer import (
    assert_same,
    batch,
    drift,
    fresh,
    network,
    probing,
    problem,
    train,
    weights,
)
from tests.shared.support import close

NAMES = pytest.mark.parametrize("name", ["FLAdam", "FLProximal", "PIPGD"])


class Tanh(torch.autograd.Function):
    """Right on the first backward pass, and then as `fault` says."""

    @staticmethod
    def forward(ctx, x, fault):
        ctx.fault, ctx.passes, ctx.slope = fault, 0, 1 - x.tanh() ** 2
        ctx.save_for_backward(ctx.slope.clone())
        return x.tanh()

    @staticmethod
    def backward(ctx, grad):
        (saved,), ctx.passes = ctx.saved_tensors, ctx.passes + 1
        ways = {
            "overwrites unseen": lambda: saved.data.mul_(grad),  # as a fused kernel does
            "overwrites": lambda: saved.mul_(grad),
            "overwrites an attribute": lambda: ctx.slope.mul_(grad),
            "overwrites its input": lambda: grad.mul_(saved),
            "draws": lambda: grad * saved * (1 + 1e-12 * torch.rand_like(grad)),
            "counts": lambda: grad * saved / ctx.passes,
            "forgets": lambda: grad * vars(ctx).pop("slope"),
        }
        return ways[ctx.fault](), None


def faulty(fault, model=None):
    model = model or network()
    model[1].forward = lambda x: Tanh.apply(x, fault)
    return model


@NAMES
@pytest.mark.parametrize(
    "fault",
    ["overwrites unseen", "overwrites", "overwrites an attribute", "overwrites its input", "draws"],
)
def test_what_a_pass_overwrites_is_put_back(name, fault):
    close(train(*probing(name, faulty(fault)), 10), train(*fresh(name), 10), drift(name))


@NAMES
@pytest.mark.parametrize("fault", ["counts", "forgets"])
def test_other_state_is_refused_with_nothing_changed(name, fault):
    model, optimizer = probing(name, faulty(fault))
    for _ in range(2):
        with pytest.raises(ValueError, match="only one backward pass.*TanhBackward.*AugPDG"):
            train(model, optimizer)
    assert_same(weights(model), weights(network()))
    assert all(p.grad is None for p in model.parameters())
    close(train(*fresh("AugPDG", model)), train(*fresh("AugPDG")))


def test_a_fault_behind_a_layer_of_zeros_is_found():
    def zeroed():
        nn.init.zeros_((model := network())[2].weight)
        return model

    ended = train(*fresh("FLProximal", faulty("overwrites unseen", zeroed())))
    close(ended, train(*fresh("FLProximal", zeroed())))
    with pytest.raises(ValueError, match="only one backward pass"):
        train(*fresh("FLProximal", faulty("counts", zeroed())), 10)


def test_offloading_that_hands_each_tensor_back_once_is_refused():
    model, optimizer = probing("FLAdam")
    with torch.autograd.graph.saved_tensors_hooks(lambda t: [t.detach()], list.pop):
        loss, constraints = problem(model, *batch())
    with pytest.raises(ValueError, match="only one backward pass.*IndexError.*hooks"):
        optimizer.backward(loss, **constraints)


def test_a_checkpoint_that_replays_something_else_is_refused():
    (model, optimizer), factors = probing("FLAdam"), iter(range(1, 99))
    changing = lambda x: checkpoint(lambda x: model(x * next(factors)), x, use_reentrant=False)
    loss, constraints = problem(changing, *batch())
    with pytest.raises(ValueError, match="only one backward pass.*off"):
        optimizer.backward(loss, **constraints)


class Normed(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers, self.norm = network(), nn.BatchNorm1d(2, affine=False).double()

    def forward(self, x):
        return self.norm(self.layers(x)) + self.layers(x)


WAYS = {
    "module": lambda model, **options: torch.compile(model, **options),
    "in place": lambda model, **options: model.compile(**options) or model,
    "function": lambda model, **options: torch.compile(lambda x: model(x), **options),
}


@pytest.mark.parametrize("name", ["FLAdam", "FLQuasiNewton"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("fullgraph", [False, True])
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.slow
def test_compiled_statistics_in_a_checkpoint_move_as_under_adam(name, way, fullgraph, reentrant):
    torch.compiler.reset()
    model, optimizer = probing(name, Normed())
    compiled = WAYS[way](model, fullgraph=fullgraph, backend="aot_eager")
    x, y = batch()

    def closure():
        optimizer.zero_grad()
        replayed = lambda x: checkpoint(compiled, x, use_reentrant=reentrant)
        loss, constraints = problem(replayed, x.requires_grad_(), y)
        optimizer.backward(loss, **constraints)

    for step in range(1, 11):
        optimizer.step(closure)
        assert model.norm.num_batches_tracked == 2 * step


def test_compiled_statistics_are_kept_in_a_model_that_gc_freeze_hides():
    torch.compiler.reset()
    model, optimizer = fresh("FLQuasiNewton", Normed())
    gc.freeze()
    compiled = WAYS["function"](model, backend="aot_eager")

    def closure():
        optimizer.zero_grad()
        loss, constraints = problem(compiled, *batch())
        optimizer.backward(loss, **constraints)

    for _ in range(6):
        optimizer.step(closure)
    assert model.norm.num_batches_tracked == 6 and gc.get_freeze_count()


@settings(max_examples=6)
@given(st.lists(st.sampled_from(["Tanh", "SiLU", "LayerNorm", "Softplus"]), max_size=3), st.data())
def test_a_compiled_model_equals_the_eager_one(kinds, data):
    torch.compiler.reset()
    name = data.draw(st.sampled_from(["FLAdam", "FLProximal", "FLQuasiNewton"]))
    layers = [getattr(nn, kind)(*[4] * (kind == "LayerNorm")) for kind in kinds]
    eager = nn.Sequential(*(m for each in layers for m in (nn.Linear(4, 4), each)), network())
    compiled = torch.compile(copy.deepcopy(eager.double()), backend="aot_eager")
    with torch._functorch.config.patch(donated_buffer=True):
        problem(compiled, *batch())[0].backward()
    close(train(*fresh(name, compiled), 3), train(*fresh(name, eager), 3), drift(name))


SCRIPT = """
import copy, sys, torch, torch._inductor.config
from torch import nn

class SwiGLU(nn.Module):
    def __init__(self):
        super().__init__()
        self.gate, self.up, self.down = (nn.Linear(2, 2, bias=False) for _ in range(3))

    def forward(self, x):
        return self.down(nn.functional.silu(self.gate(x)) * self.up(x)).sin()

torch._inductor.config.cpp.vec_isa_ok = False  # scalar kernels compile far sooner
torch._inductor.config.cpp_cache_precompile_headers = False
torch.manual_seed(0)
eager, x = SwiGLU(), 3 * torch.randn(8, 2)
compiled = torch.compile(copy.deepcopy(eager))
if "plain" in sys.argv:
    compiled(x).square().mean().backward()
if "ours" in sys.argv:
    import torch_fl

    for model in (eager, compiled):
        adam = torch_fl.FLAdam(model.parameters(), 0.05)
        for optimizer in [torch_fl.FLProximal(model.parameters(), 0.1, 0.1)] + [adam] * 4:
            optimizer.zero_grad()
            out = model(x)
            optimizer.backward(out.square().mean(), eq=out.mean(0) - 0.1)
            optimizer.step()
    ends = (list(m.parameters()) for m in (eager, compiled))
    torch.testing.assert_close(*ends, atol=1e-4, rtol=0)
    if "plain" in sys.argv:
        assert optimizer._run.recorder.differentiator._repeats._overwritten  # the fault was there
    else:  # the user's own second pass is right too, though torch's guard is off
        total = compiled(x).square().sum()
        passes = [torch.autograd.grad(total, model.parameters(), retain_graph=True) for _ in "12"]
        torch.testing.assert_close(*passes)
"""


@pytest.mark.long
def test_inductor_with_the_disk_cache_of_a_plain_run_and_after_a_plain_warm_up(tmp_path):
    root = str(Path(__file__).parents[2])
    environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(tmp_path), "PYTHONPATH": root}
    environment |= {"TORCHINDUCTOR_COMPILE_THREADS": "1", "OMP_NUM_THREADS": "1"}
    for parts in (["plain", "ours"], ["ours"]):
        command = [sys.executable, "-c", SCRIPT, *parts]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
