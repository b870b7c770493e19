"""`probes=`, and loops that do unusual things with the scalar or the parameters."""

import copy
import gc
import logging
import pickle
import re
from functools import partial
from pathlib import Path

import lightning
import pytest
import torch
from torch import nn, optim
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torch_fl
from tests.core.test_repeats import faulty
from tests.minibatch.test_lagrangian import ADAM, OPTIMIZERS, loop, start
from tests.shared.every_optimizer import (
    assert_same,
    batch,
    drift,
    fresh,
    network,
    problem,
    train,
    weights,
)
from tests.shared.support import close, tensor, variable
from torch_fl import FLAdam, Lagrangian


def counted(model):
    passes = []
    next(model.parameters()).register_hook(lambda _: passes.append(1))
    return passes


def decaying(optimizer, scalar, steps=600):
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        optimizer.zero_grad()
        scalar(step).backward()
        optimizer.step(), schedule.step()


@pytest.mark.parametrize("make", [ADAM, FLAdam])
def test_without_probes_there_is_one_backward_pass_for_each_forward(make, caplog):
    passes = counted(model := network())
    loop(*start(make, model, probes=False), 40, parts=2)
    assert len(passes) == 80 and "extra" not in caplog.text


@pytest.mark.parametrize("name", ["SGD", "Nesterov", "RMSprop", "RAdam", "Lion", "maximizing"])
@pytest.mark.long
def test_without_probes_it_ends_at_the_kkt_point(name):
    x, sign = variable([3, 0, 2]), -1 if name == "maximizing" else 1
    lagrangian = Lagrangian(optimizer := OPTIMIZERS[name]([x]), probes=False)
    loss = lambda: sign * 0.5 * (x - tensor([2, 2, 0])).square().sum()
    ineq = lambda: {"ball": 1e4 * (x.square().sum() - 3), "far": x[0] - 50}
    decaying(optimizer, lambda _: lagrangian(loss(), ineq=ineq(), eq=x[2] - 1), 1000)
    close(x, [1, 1, 1], 0.005)


def wrapped(how):
    model = network()
    model.forward = partial(how, partial(nn.Sequential.forward, model))
    return model


def offloaded(forward, x):
    with torch.autograd.graph.saved_tensors_hooks(lambda t: [t.detach()], list.pop):
        return forward(x)


SELECTIVE = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
ONCE = {
    "selective": partial(wrapped, partial(checkpoint, use_reentrant=False, context_fn=SELECTIVE)),
    "reentrant": partial(
        wrapped, lambda f, x: checkpoint(f, x.requires_grad_(), use_reentrant=True)
    ),
    "offloaded": partial(wrapped, offloaded),
    "forgetful": partial(faulty, "forgets"),
    "overwriting": partial(faulty, "overwrites unseen"),
}


@pytest.mark.parametrize("kind", ONCE)
def test_a_graph_that_may_allow_one_pass_takes_one_and_says_so_once(kind, caplog):
    with caplog.at_level(logging.WARNING, "torch_fl"):
        ended = loop(*start(ADAM, ONCE[kind]()))
    close(ended, loop(*start(ADAM, probes=False)))
    assert caplog.text.count("no extra backward passes") == 1


class StraightThrough(torch.autograd.Function):
    forward = staticmethod(lambda _, x: (64 * x).round() / 64)
    backward = staticmethod(lambda _, grad: grad)


TWICE = {
    "straight through": partial(wrapped, lambda f, x: StraightThrough.apply(f(x))),
    "eager": network,
    "checkpoint": partial(wrapped, partial(checkpoint, use_reentrant=False)),
    "compiled": lambda: torch.compile(network(), backend="aot_eager"),
}


@pytest.mark.parametrize("kind", TWICE)
def test_other_graphs_keep_their_probes(kind):
    close(
        loop(*start(ADAM, TWICE[kind]())),
        loop(*start(ADAM, TWICE[kind](), probes=True)),
        drift("FLAdam"),
    )


@pytest.mark.parametrize("kind", ["reentrant", "overwriting"])
def test_probes_can_be_asked_for(kind):
    close(loop(*start(ADAM, ONCE[kind](), probes=True)), loop(*start(ADAM)), drift("FLAdam"))


def test_what_cannot_be_probed_refuses_true_and_a_bad_value_is_named():
    with pytest.raises(ValueError, match="selective activation checkpoint.*probes=False"):
        loop(*start(ADAM, ONCE["selective"](), probes=True))
    with pytest.raises(ValueError, match="probes='no'"):
        start(probes="no")


@pytest.mark.parametrize("has_function", [False, True])
def test_an_optimizer_that_holds_copies_of_the_weights(has_function):
    model, masters = faulty("draws") if has_function else network(), network()
    lagrangian = Lagrangian(optimizer := ADAM(masters.parameters()))
    for _ in range(12):
        loss, constraints = problem(model, *batch())
        lagrangian(loss, **constraints).backward()
        for p, master in zip(model.parameters(), masters.parameters(), strict=True):
            master.grad, p.grad = p.grad, None
        optimizer.step(), model.load_state_dict(masters.state_dict())
    close(weights(model), loop(*start(ADAM, probes=False)), 1e-7)


@pytest.mark.parametrize("probes", [False, "auto"])
@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_a_run_without_probes_resumes_bit_for_bit(probes, way):
    make = network if probes is False else ONCE["reentrant"]
    loop(*(whole := start(ADAM, make(), probes=probes)), parts=2)
    other = start(ADAM, make(), probes=probes)
    other[0].load_state_dict(whole[0].state_dict())
    other[1].load_state_dict(copy.deepcopy(whole[1].state_dict()))
    if way == "pickle" and probes is False:
        other = pickle.loads(pickle.dumps(whole))
    assert_same(loop(*other, parts=2), loop(*whole, parts=2))


def test_a_run_that_had_no_probes_can_resume_with_them():
    loop(*(first := start(ADAM, probes=False)))
    passes = counted(first[0])
    second = start(ADAM, first[0], probes=True)
    second[1].load_state_dict(first[1].state_dict())
    loop(*second, 1)
    assert len(passes) > 1
    assert_same(second[2].multipliers, first[2].multipliers)


def test_fabric_in_mixed_precision():
    fabric = lightning.Fabric(accelerator="cpu", precision="bf16-mixed")
    model = network(torch.float32)
    model, optimizer = fabric.setup(model, ADAM(model.parameters()))
    lagrangian, violations = Lagrangian(optimizer), []
    for _ in range(150):
        optimizer.zero_grad()
        loss, constraints = problem(model, *batch(torch.float32))
        fabric.backward(lagrangian(loss, **constraints))
        optimizer.step()
        violations.append(lagrangian.report().violation)
    assert violations[0] > 0.2 and sum(violations[-50:]) / 50 < 0.03


@pytest.mark.parametrize("make", [partial(optim.Adam, lr=0.02), partial(optim.SGD, lr=0.02)])
@pytest.mark.parametrize("probes", [True, False])
@pytest.mark.parametrize("way", ["added outside", "negated"])
@pytest.mark.slow
def test_the_scalar_may_be_part_of_a_loss_or_a_reward(way, probes, make):
    w = variable([0.1] * 4)
    lagrangian = Lagrangian(optimizer := make([w]), probes=probes)
    loss, cap = lambda: (w - 1).square().sum(), lambda: w.mean() - 0.5
    ways = {
        "added outside": lambda _: loss() + lagrangian(1e-4 * w @ w, ineq=cap()),
        "negated": lambda _: -lagrangian(-loss(), ineq=cap()),
    }
    decaying(optimizer, ways[way], 1000)
    close(w, [0.5] * 4, 1e-6)


def test_blocks_that_take_turns():
    blocks = [variable([0.0]), variable([0.0])]
    lagrangian = Lagrangian(optimizer := optim.Adam(blocks, 0.02))

    def scalar(step):
        a, b = (block.requires_grad_(step % 2 == k) for k, block in enumerate(blocks))
        return lagrangian(((a - 1) ** 2 + (b - 1) ** 2).sum(), ineq=a + b - 1)

    decaying(optimizer, scalar, 1000)
    close(torch.cat(blocks), [0.5, 0.5], 0.005)


def test_an_interrupted_pass_does_not_count():
    def interrupt(_):
        raise KeyboardInterrupt

    run = model, optimizer, lagrangian = start()
    loop(*run, 5)
    loss, constraints = problem(model, *batch(size=3))
    scalar = lagrangian(loss, **constraints)
    with model[0].weight.register_hook(interrupt), pytest.raises(KeyboardInterrupt):
        scalar.backward()
    assert_same(loop(*run, 7), loop(*start()))


def test_an_embedding_may_grow():
    table = nn.Embedding(3, 2)
    lagrangian = Lagrangian(optimizer := optim.SGD(table.parameters(), 0.1))

    def scalar(step):
        if step in (5, 40):
            table.weight.data = torch.cat([table.weight.data, torch.zeros(2, 2)])
        rows = table(torch.arange(len(table.weight)))
        return lagrangian((rows - 1).square().mean(), ineq=rows.mean() - 0.5)

    decaying(optimizer, scalar)
    close(table.weight.mean(), 0.5, 1e-4)


def test_opacus_optimizer_is_refused_by_name():
    from opacus.optimizers import DPOptimizer

    private = DPOptimizer(
        ADAM(network().parameters()), noise_multiplier=1, max_grad_norm=1, expected_batch_size=4
    )
    with pytest.raises(ValueError, match="Opacus.*privacy"):
        Lagrangian(private)


def test_named_constraints_take_the_steps_of_one_tensor():
    def end(form):
        x, floors = variable([0.0] * 40), torch.linspace(0, 1, 40)
        lagrangian = Lagrangian(optimizer := optim.Adam([x], 0.05), probes=False)
        decaying(optimizer, lambda _: lagrangian(x @ x, ineq=form(floors - x)), 60)
        return x

    close(end(lambda h: h), end(lambda h: {str(k): each for k, each in enumerate(h)}), 1e-6)


class Peak(TorchDispatchMode):
    """The most bytes that new tensors hold at once."""

    def __init__(self):
        super().__init__()
        self.live, self.most = {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        for each in result if isinstance(result, (list, tuple)) else [result]:
            if torch.is_tensor(each) and (storage := each.untyped_storage()).nbytes() > 2**12:
                reference = torch.multiprocessing.reductions.StorageWeakRef(storage)
                self.live[reference] = storage.nbytes()
        self.live = {key: size for key, size in self.live.items() if not key.expired()}
        self.most = max(self.most, sum(self.live.values()))
        return result


def test_in_bfloat16_with_accumulation_it_holds_two_copies_at_most():
    def peak(is_constrained):
        with Peak() as mode:
            model = nn.Sequential(*(nn.Linear(512, 512, dtype=torch.bfloat16) for _ in range(8)))
            optimizer = optim.SGD(model.parameters(), 1e-3)
            wrap = Lagrangian(optimizer) if is_constrained else lambda loss, **_: loss
            for _ in range(4):
                optimizer.zero_grad()
                for x in torch.randn(3, 2, 512).bfloat16():
                    out = model(x).float()
                    wrap(out.square().mean(), ineq=1 - out.mean()).backward()
                optimizer.step()
        return mode.most / (8 * 512 * 512 * 2)

    assert 1 < peak(True) - peak(False) <= 2


@pytest.mark.parametrize("name", ["FLAdam", "FLProximal", "FLQuasiNewton"])
def test_it_reaches_no_further_than_it_is_handed(name, monkeypatch):
    for search in ("get_objects", "get_referrers", "unfreeze"):
        monkeypatch.delattr(gc, search)
    seen, before = [], dict(vars(torch.autograd))
    model = wrapped(lambda f, x: ONCE["reentrant"].args[0](torch.compile(f, backend="eager"), x))
    model[1].register_forward_hook(lambda *_: None)
    model[0].weight.register_hook(lambda _: seen.append(dict(vars(torch.autograd)) == before))
    train(*fresh(name, model), 2)
    sources = "".join(path.read_text() for path in Path(torch_fl.__file__).parent.rglob("*.py"))
    assert seen and all(seen) and not re.search(r"import gc|unittest", sources)
