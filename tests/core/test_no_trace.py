"""After `backward`, each `.grad` and buffer is what one plain pass of the Lagrangian leaves."""

import threading
from functools import partial

import pytest
import torch
import transformers
from torch import nn
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from tests.core.test_models import KINDS, NO_HESSIAN, Model
from tests.shared.every_optimizer import (
    TABLE,
    batch,
    every,
    fresh,
    network,
    probing,
    problem,
    train,
    weights,
)
from tests.shared.support import close, run, variable
from torch_fl import Constraint, FLAdam, FLProximal


def primed(name, params):
    """An optimizer with multipliers for "eq", over parameters that have not moved."""
    optimizer = TABLE[name](params, **({"probes": True} if name == "FLAdam" else {}))
    first = params[0]
    pull = lambda: first.sum() - first.detach().sum()
    start = [p.detach().clone() for p in params]
    run(
        optimizer,
        lambda: pull() + pull() ** 2,
        eq=lambda: (first - start[0]).sum().expand(2),
        steps=4,
    )
    for p, before in zip(params, start, strict=True):
        p.data.copy_(before)
    optimizer.zero_grad()
    if name == "FLAdam":  # its constraint counts as new again, so the next calls take probes
        optimizer._run.law.cohorts.probes[:] = 0
    return optimizer


def traces(model, name, owned, plain):
    """Gradients and buffers after two calls. The optimizer has only the `owned` parameters."""
    optimizer = primed(name, owned)
    multipliers = optimizer.multipliers["eq"]
    assert multipliers.any()
    for call in range(2):
        out = model(*getattr(model, "inputs", batch()[:1]))
        loss, values = out.square().mean(), out.mean(0)[:2]
        if plain:
            (loss + multipliers @ values).backward()
        elif name == "AugPDG" and call:  # it takes a name once in a step
            optimizer.backward(loss + multipliers @ values)
        else:  # at values of 0 the weights are the multipliers
            optimizer.backward(loss, eq=Constraint(values, measured=torch.zeros(2)))
    return [p.grad.to_dense() for p in model.parameters() if p.grad is not None], [*model.buffers()]


def assert_no_trace(make, name, owned):
    results = []
    for plain in (False, True):
        model = make()
        results.append(traces(model, name, list(owned(model)), plain))
    for ours, expected in zip(*results, strict=True):
        for tensor, reference in zip(ours, expected, strict=True):
            close(tensor, reference)


@every
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("owned", ["all", "outside", "inside"])
@pytest.mark.slow
def test_the_table_of_models(name, kind, owned):
    if name == "FLNewton" and kind in NO_HESSIAN:
        return  # refused, as test_models.py shows
    pick = {
        "all": lambda model: model.parameters(),
        "outside": lambda model: model.first.parameters(),
        "inside": lambda model: [*model.middle.parameters()] or model.last.parameters(),
    }
    assert_no_trace(partial(Model, kind, plain=False), name, pick[owned])


class Reformer(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        sizes = {"hidden_size": 4, "attention_head_size": 2, "num_attention_heads": 2}
        config = transformers.ReformerConfig(
            **sizes, attn_layers=["local"] * 2, feed_forward_size=4, axial_pos_embds=False
        )
        config.local_attn_chunk_length = 4
        config.hidden_dropout_prob = config.local_attention_probs_dropout_prob = 0.0
        self.body, self.inputs = transformers.ReformerModel(config).double(), [torch.arange(8)]

    def forward(self, tokens):
        return self.body(tokens[None]).last_hidden_state[0]


@pytest.mark.parametrize("name", ["FLAdam", "FLProximal"])
def test_a_reformer(name):
    assert_no_trace(Reformer, name, lambda model: model.body.encoder.layers[0].parameters())


def test_a_second_optimizers_constraints_outlast_our_passes():
    ends = []
    for plain in (False, True):
        model = Model("reentrant", plain)
        inner, outer = FLProximal(model.middle.parameters(), 0.1), fresh("FLAdam", model.last)[1]
        inner.backward(model.middle[0].weight.sum(), eq=model.middle[0].weight[0, 0] - 1)
        loss, constraints = problem(model, *batch())
        outer.backward(loss, **constraints)
        inner.step()
        ends.append(weights(model))
    close(*ends), close(model.middle[0].weight[0, 0], 1)


def test_hooks_after_accumulation_fire_once():
    model, calls = Model("reentrant", plain=False), []
    for p in model.parameters():
        p.register_post_accumulate_grad_hook(calls.append)
    train(*fresh("FLProximal", model), 1)
    assert len(calls) == len(list(model.parameters()))


@pytest.mark.parametrize("name", ["FLProximal", "FLQuasiNewton"])
def test_another_threads_batch_norm_is_left_alone(name):
    model, norm, calls = network(), nn.BatchNorm1d(2), []

    def elsewhere(*_):
        thread = threading.Thread(target=norm, args=(torch.randn(4, 2),))
        thread.start(), thread.join(), calls.append(1)

    model[0].weight.register_hook(elsewhere), model.register_forward_hook(elsewhere)
    train(*fresh(name, model), 2)
    assert norm.num_batches_tracked == len(calls) > 4


@pytest.mark.parametrize("name", ["FLAdam", "FLProximal", "AugPDG"])
def test_a_selective_checkpoint_works_or_is_refused_by_name(name):
    model, optimizer = probing(name)
    contexts = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
    selective = partial(checkpoint, model, use_reentrant=False, context_fn=contexts)
    loss, constraints = problem(selective, *batch())
    if name == "AugPDG":
        optimizer.backward(loss, **constraints), optimizer.step()
        close(weights(model), train(*fresh(name), 1))
    else:
        with pytest.raises(ValueError, match="selective activation checkpoint.*AugPDG"):
            optimizer.backward(loss, **constraints)


def test_opacus_is_refused_by_name():
    from opacus import GradSampleModule

    with pytest.raises(ValueError, match="Opacus.*privacy"):
        train(*fresh("FLAdam", GradSampleModule(network())))


@pytest.mark.parametrize("everything", [False, True])
def test_plain_passes_after_ours_keep_the_constraints_where_gradients_are_zero(everything):
    """As at LoRA's start, where the first factor has no gradient."""
    a, b = variable([1.0]), variable([0.0])
    optimizer, size = FLProximal([a, b], 0.1), 0 if everything else 1
    optimizer.backward(size * a * b, eq=a * b - 2)
    for _ in range(3):
        (size * a * b).backward()
        if not everything:
            nn.utils.clip_grad_norm_([a, b], 10)
    optimizer.step()
    close(b, [2])


@every
def test_a_graph_from_before_the_step_refuses_to_run(name):
    model, optimizer = fresh(name)
    train(model, optimizer, 3)
    stale = problem(model, *batch())[0]
    train(model, optimizer, 1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@every
def test_a_step_with_no_gradients_warns(name):
    model, optimizer = fresh(name)
    before = train(model, optimizer, 2)
    loss, constraints = problem(model, *batch())
    optimizer.backward(loss, **constraints)
    model.zero_grad()
    with pytest.warns(RuntimeWarning, match="no gradients"):
        optimizer.step()
    close(weights(model), before, 0)
    assert optimizer.report().status == "skipped"


def test_the_report_tells_of_a_step_that_a_scaler_skipped():
    x = torch.ones(2, requires_grad=True)
    optimizer, scaler, statuses = FLAdam([x]), torch.amp.GradScaler("cpu"), []
    for size in (1, 1, 1, 1e36, 1):
        optimizer.backward(size * x.sum(), ineq=x - 1, scaler=scaler)
        scaler.step(optimizer), scaler.update(), optimizer.zero_grad()
        statuses.append(optimizer.report().status)
    assert statuses == ["ok", "ok", "ok", "skipped", "ok"]
