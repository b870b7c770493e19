"""DDP and FSDP2. Two processes run each scenario once, for all the tests."""

import copy
import os
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.utils.checkpoint import checkpoint

from tests.core.test_repeats import faulty
from tests.minibatch.test_lagrangian import SGD, loop, start
from tests.shared.every_optimizer import (
    TABLE,
    batch,
    drift,
    every,
    fresh,
    network,
    problem,
    train,
    weights,
)
from tests.shared.processes import agreed, half, on_two, sharded, wrapped
from tests.shared.support import close, run, tensor
from torch_fl import Constraint, Lagrangian, fairness
from torch_fl.rl import FLTrustRegion

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("distributed")]
GROUPS = torch.tensor([0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 0])  # the first half lacks 2


def ddp(name, model=None, **options):
    return train(*fresh(name, wrapped(model or network(), **options)), 12, data=half(*batch()))


class TwoHeads(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.middle, self.head = network()[0], network()[2], network()[2]

    def forward(self, x):
        z = self.first(x).tanh()
        return checkpoint(self.middle, z, use_reentrant=True), self.head(z)


def reentrant(name, **options):
    """The loss is on one head and the constraints on the other."""
    model, optimizer = fresh(name, wrapped(TwoHeads(), **options))
    x, y = half(*batch())
    for _ in range(12):
        optimizer.zero_grad(set_to_none=False)
        replayed, plain = model(x)
        optimizer.backward((plain - y).square().mean(), eq=replayed.mean(0) - 1)
        optimizer.step()
    return weights(model)


def accumulating_without_sync():
    model, optimizer = fresh("FLAdam", wrapped(network()))
    x, y = half(*batch())
    for _ in range(12):
        optimizer.zero_grad()
        with model.no_sync():
            loss, constraints = problem(model, x[:4], y[:4], share=0.5)
            optimizer.backward(loss, **constraints)
        loss, constraints = problem(model, x[4:], y[4:], share=0.5)
        optimizer.backward(loss, **constraints)
        optimizer.step()
    return weights(model)


def interleaved():
    """The batch, with the processes' first parts before their second ones."""
    return tuple(t.view(2, 2, 4, -1).transpose(0, 1).flatten(0, 2) for t in batch())


def listening(wrap, holds_back):
    """SGD under a `Lagrangian`, on two micro-batches, with a checkpoint halfway."""
    model, optimizer, lagrangian = start(model=wrap(network()))
    for step in range(12):
        if step == 5:
            saved, optimizer = optimizer.state_dict(), SGD(model.parameters())
            lagrangian = Lagrangian(optimizer)
            optimizer.load_state_dict(saved)
        for number, part in enumerate(zip(*(t.chunk(2) for t in half(*batch())), strict=True)):
            syncs = bool(number) or not holds_back
            if wrap is sharded:
                model.set_requires_gradient_sync(syncs)
            with nullcontext() if syncs or wrap is sharded else model.no_sync():
                loss, constraints = problem(model, *part)
                (lagrangian(loss, **constraints) / 2).backward()
        optimizer.step(), optimizer.zero_grad()
    return weights(model)


def summed_up():
    model, optimizer, lagrangian = start(model=wrapped(network()))
    loop(model, optimizer, lagrangian, data=half(*batch()))
    return tensor(list(lagrangian.summary().scalars().values()))


def indexed(wrap=wrapped):
    """Each process has other samples, and one sample occurs on both."""
    model, optimizer = fresh("FLAdam", wrap(network()))
    generator = torch.Generator().manual_seed(0)
    for _ in range(20):
        rows = torch.randperm(16, generator=generator)[[0, 1, 2, 3, 0, 4, 5, 6]]
        x, y, ids = half(*(t[rows] for t in batch()), rows)
        optimizer.zero_grad()
        errors = (model(x) - y).square().sum(1)
        optimizer.backward(errors.mean(), ineq=Constraint(errors - 0.3, index=ids, size=16))
        optimizer.step()
    return torch.cat([weights(model), optimizer.multipliers["ineq"]])


def fair(name):
    model, optimizer = fresh(name, wrapped(network()))
    x, y, groups = half(*batch(), GROUPS)
    for _ in range(8):
        optimizer.zero_grad()
        out = model(x)
        losses = (out - y).square().sum(1)
        ineq = {
            "parity": fairness.demographic_parity(
                out[:, 0], groups, 0.01, num_groups=3, hard=False
            ),
            "odds": fairness.equalized_odds(
                out[:, 1], y[:, 0] > 0, groups, 0.9, num_groups=3, pairwise=True
            ),
            "gap": fairness.loss_gap(losses, groups, 0.05, num_groups=3),
            "floor": fairness.rate_bound(
                "precision", out, y.argmax(1), at_least=0.3, sample_weight=x[:, 0].abs()
            ),
        }
        optimizer.backward(losses.mean(), ineq=ineq)
        optimizer.step()
    return weights(model)


def seen_by_one_rank():
    model, optimizer = fresh("FLProximal", wrapped(network()))
    (x,), is_last = half(batch()[0]), not dist.is_initialized() or dist.get_rank() == 1
    out = model(x)
    optimizer.backward(out.square().mean(), eq=Constraint(out[-3:].mean() - 1, observed=is_last))
    optimizer.step()
    return weights(model)


def one_head_unseen(name, wrap=wrapped, **options):
    """The first rank has no graph at all for the second head's constraint."""
    model, optimizer = fresh(name, wrap(TwoHeads(), **options))
    (x, y), is_last = half(*batch()), not dist.is_initialized() or dist.get_rank() == 1
    for _ in range(12):
        optimizer.zero_grad()
        replayed, plain = model(x)
        value = plain[-3:].mean(0) - 1 if is_last else torch.zeros(2, dtype=torch.float64)
        optimizer.backward((replayed - y).square().mean(), eq=Constraint(value, observed=is_last))
        optimizer.step()
    return weights(model)


def refused_on_one_rank():
    return train(*fresh("FLProximal", wrapped(faulty(["draws", "counts"][dist.get_rank()]))))


def spoilt(fault, wrap=wrapped, **options):
    """The second rank's input is bad for one step."""
    model, optimizer = fresh("FLProximal", wrap(network()), **options)
    x, y = half(*batch())
    loss, _ = problem(model, x, y)
    bad = FAULTS[fault](loss) if dist.get_rank() else loss
    try:
        run(optimizer, lambda: loss, ineq=lambda: {"bad": bad})
        outcome = optimizer.report().status.value
    except (TypeError, ValueError):
        outcome = "error"
    return outcome, train(model, optimizer, 12, data=(x, y))


FAULTS = {
    "value": lambda loss: loss * torch.nan,
    "gradient": lambda loss: (loss - loss.detach()).abs().sqrt(),
    "float": lambda loss: loss.item(),
    "shape": lambda loss: loss.expand(2),
}


def fsdp(name):
    return train(*fresh(name, sharded(network())), 12, data=half(*batch()))


def with_a_second_optimizer(wrap=sharded):
    """What our passes leave in another sharded model's `.grad`, and in a plain tensor's."""
    ours, other = wrap(network()), wrap(torch.nn.Sequential(network()[0]))
    temperature = torch.ones((), dtype=torch.float64, requires_grad=True)
    x, y = half(*batch())
    model = lambda x: ours(other(x)[:, :4]) / temperature
    loss, constraints = problem(model, x, y)
    TABLE["FLProximal"](ours.parameters()).backward(loss, **constraints)
    if dist.is_initialized():
        dist.all_reduce(temperature.grad.div_(2))
    grads = [p.grad.full_tensor() if wrap is sharded else p.grad for p in other.parameters()]
    return torch.cat([*map(torch.flatten, grads), temperature.grad[None]])


def joining():
    model = wrapped(network())
    with model.join():
        return train(*fresh("FLAdam", model), 2 + dist.get_rank(), data=half(*batch()))


def reduced_by_fsdp(name):
    """The most numbers that the optimizer itself all-reduces at once."""
    sizes, all_reduce = [], dist.all_reduce
    dist.all_reduce = lambda t, *a, **k: (sizes.append(t.numel()), all_reduce(t, *a, **k))[1]
    try:
        wide = torch.nn.Sequential(
            torch.nn.Linear(4, 100), torch.nn.Tanh(), torch.nn.Linear(100, 2)
        )
        model, optimizer = fresh(name, sharded(wide.double()))
        train(model, optimizer, data=half(*batch()))
    finally:
        dist.all_reduce = all_reduce
    return max(sizes)


def alone(opt_out):
    own = [dist.new_group([rank]) for rank in range(2)][dist.get_rank()]
    pair = fresh("FLAdam", process_group=False if opt_out else own)
    return train(*copy.deepcopy(pair), data=half(*batch()))


def separate_models(name):
    """The refusal, and whether the weights and the multipliers are as they were."""
    model = network()
    model[0].weight.data *= 1 + dist.get_rank()
    model, optimizer = fresh(name, model)
    before = weights(model)
    with pytest.raises(ValueError) as refusal:
        train(model, optimizer, 1, data=half(*batch()))
    return str(refusal.value), weights(model).equal(before) and not optimizer.multipliers


def unwrapped_copies():
    with pytest.warns(RuntimeWarning, match="gradients differ"):
        return train(*fresh("FLProximal"), 12, data=half(*batch()))


def trust_region(**options):
    return FLTrustRegion(network().parameters(), 25, **options).param_groups[0]["limits"]


def scenarios(_):
    return {
        **{("ddp", name): partial(ddp, name) for name in TABLE},
        **{("fsdp", name): partial(fsdp, name) for name in TABLE},
        **{("fair", name): partial(fair, name) for name in ("FLAdam", "FLProximal")},
        **{("raise", fault): partial(spoilt, fault) for fault in FAULTS},
        **{("skip", f): partial(spoilt, f, nonfinite="skip") for f in ("value", "gradient")},
        **{
            ("sharded", f): partial(spoilt, f, sharded, nonfinite="skip")
            for f in ("value", "gradient")
        },
        **{("alone", opt_out): partial(alone, opt_out) for opt_out in (True, False)},
        "options": partial(
            ddp, "FLAdam", find_unused_parameters=True, gradient_as_bucket_view=True
        ),
        **{
            ("listening", wrap.__name__, holds_back): partial(listening, wrap, holds_back)
            for wrap in (wrapped, sharded)
            for holds_back in (False, True)
        },
        **{("separate", n): partial(separate_models, n) for n in ("FLAdam", "FLProximal")},
        "unwrapped": unwrapped_copies,
        "trust region": trust_region,
        "trust region alone": partial(trust_region, process_group=False),
        "summary": summed_up,
        "indexed": indexed,
        "indexed shards": partial(indexed, sharded),
        **{
            ("reentrant", name, views): partial(reentrant, name, gradient_as_bucket_view=views)
            for name in ("FLAdam", "FLProximal")
            for views in (False, True)
        },
        "second optimizer": with_a_second_optimizer,
        **{("unseen", n): partial(one_head_unseen, n) for n in ("FLAdam", "FLProximal", "AugPDG")},
        "unseen shards": partial(one_head_unseen, "FLAdam", sharded),
        "refused": refused_on_one_rank,
        "join": joining,
        "no_sync": accumulating_without_sync,
        "one rank": seen_by_one_rank,
        **{("reduced", n): partial(reduced_by_fsdp, n) for n in ("FLAdam", "FLProximal")},
        "static": partial(ddp, "FLProximal", static_graph=True),
    }


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two(scenarios, tmp_path_factory.mktemp("ranks"))


def test_the_processes_have_the_summary_of_the_whole_batch(ranks):
    torch.testing.assert_close(agreed(ranks, "summary"), summed_up(), atol=1e-6, rtol=1e-6)


@every
def test_two_halves_under_ddp_equal_the_whole_batch(ranks, name):
    close(agreed(ranks, ("ddp", name)), ddp(name), drift(name))


@every
def test_fsdp_equals_one_process(ranks, name):
    result = agreed(ranks, ("fsdp", name))
    if "Newton" in name:
        assert "cannot work on FSDP shards" in result
    else:
        close(result, ddp(name), drift(name))


def test_fsdp_leaves_no_trace_in_other_parameters(ranks):
    close(agreed(ranks, "second optimizer"), with_a_second_optimizer(lambda model: model))


@pytest.mark.parametrize("name", ["FLAdam", "FLProximal"])
@pytest.mark.parametrize("as_views", [False, True])
def test_ddp_with_a_reentrant_checkpoint(ranks, name, as_views):
    close(agreed(ranks, ("reentrant", name, as_views)), reentrant(name), drift(name))


@pytest.mark.parametrize("name", ["FLAdam", "FLProximal", "AugPDG"])
def test_ddp_where_one_rank_has_no_graph_for_a_head(ranks, name):
    close(agreed(ranks, ("unseen", name)), one_head_unseen(name), drift(name))
    assert "Under FSDP2, compute" in agreed(ranks, "unseen shards")


def test_a_graph_that_one_rank_refuses_stops_both(ranks):
    assert "Another process" in ranks[0]["refused"] and "only one backward" in ranks[1]["refused"]


def test_fsdp_keeps_the_jacobian_sharded(ranks):
    """Of 702 parameters' worth, the most is a header, the loss, and three values with masks."""
    assert agreed(ranks, ("reduced", "FLProximal")) == 33 + 1 + 2 * 3
    assert agreed(ranks, ("reduced", "FLAdam")) == 33 + 1 + 2 * 3


@pytest.mark.parametrize("key", ["indexed", "indexed shards"])
def test_indexed_constraints_with_other_samples_on_each_process(ranks, key):
    close(agreed(ranks, key), expected := indexed(), drift("FLAdam"))
    assert expected[-16:].any()


@pytest.mark.parametrize("wrap", ["wrapped", "sharded"])
@pytest.mark.parametrize("holds_back", [False, True])
def test_a_lagrangian_equals_one_process(ranks, wrap, holds_back):
    expected = loop(*start(), parts=2, data=interleaved())
    close(agreed(ranks, ("listening", wrap, holds_back)), expected, drift("FLAdam"))


def test_ddp_variations(ranks):
    close(agreed(ranks, "options"), ddp("FLAdam"))
    close(agreed(ranks, "no_sync"), train(*fresh("FLAdam"), 12, data=interleaved(), parts=2))
    close(agreed(ranks, "one rank"), seen_by_one_rank())
    assert "static_graph=False" in agreed(ranks, "static")
    assert "join() is not supported" in agreed(ranks, "join")


@pytest.mark.parametrize("name", ["FLAdam", "FLProximal"])
def test_fairness_is_exact_where_a_rank_lacks_a_group(ranks, name):
    close(agreed(ranks, ("fair", name)), fair(name), 1e-8)


@pytest.mark.parametrize(
    "key",
    [("raise", f) for f in FAULTS]
    + [(m, f) for m in ("skip", "sharded") for f in list(FAULTS)[:2]],
)
def test_a_fault_on_one_rank_stops_or_skips_on_all(ranks, key):
    outcome, ended = agreed(ranks, key)
    assert outcome == ("error" if key[0] == "raise" else "skipped")
    close(ended, ddp("FLProximal"))


@pytest.mark.parametrize("opt_out", [True, False])
def test_a_process_can_work_alone(ranks, opt_out):
    for rank, results in enumerate(ranks):
        data = tuple(t.chunk(2)[rank] for t in batch())
        close(results["alone", opt_out], train(*fresh("FLAdam"), data=data))


@pytest.mark.parametrize("name", ["FLAdam", "FLProximal"])
def test_separate_models_in_one_group_are_refused_with_nothing_changed(ranks, name):
    message, is_unchanged = agreed(ranks, ("separate", name))
    assert "different weights" in message and "process_group=False" in message
    assert is_unchanged


def test_copies_of_one_model_get_the_mean_gradient_without_ddp(ranks):
    close(agreed(ranks, "unwrapped"), ddp("FLProximal"), drift("FLProximal"))


def test_the_trust_region_refuses_several_processes_unless_each_works_alone(ranks):
    assert "process_group=False" in agreed(ranks, "trust region")
    assert agreed(ranks, "trust region alone") == [25]


def test_the_example_runs_under_torchrun():
    root = Path(__file__).parents[2]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command += [root / "examples" / "distributed.py", "--steps", "300"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(root)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) < 0.08
