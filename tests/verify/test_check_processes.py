"""`check` and `enforce` on two processes give what they give on one."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.shared.processes import agreed, on_two, sharded, wrapped
from tests.shared.support import close
from torch_fl import Constraint, certify, check, enforce, fairness, mean_bound

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("check")]
COUNT = 301


def data():
    x = torch.randn(COUNT, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return TensorDataset(x, (x[:, 0] > 0).long())


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 1)).double()


def bounds(model, batch):
    scores = 10 * model(batch[0])[:, 0]
    return {
        "parity": fairness.demographic_parity(scores - 3, batch[1], 0.02, num_groups=2),
        "mean": mean_bound(scores, batch[1], at_least=3, num_groups=2),
        "tensor": Constraint(scores.square().mean() - 50, samples=len(scores)),
    }


def loss(model, batch):
    """A constant asks for the nearest weights, which no order of addition changes much."""
    return torch.zeros(())


def uneven():
    """The first process has one batch, and the second has three."""
    batches = list(DataLoader(data(), 90))
    return [batches[:1], batches[1:]][dist.get_rank()]


def accelerated(shuffle=False, drop_last=False, **options):
    from accelerate.data_loader import prepare_data_loader

    torch.manual_seed(dist.get_rank())
    loader = DataLoader(data(), 64, shuffle, drop_last=drop_last)
    return prepare_data_loader(loader, None, 2, dist.get_rank(), **options)


def drifted():
    model = wrapped(network())
    model.module[1].running_mean += dist.get_rank()
    return model


LOADERS = {
    "uneven": uneven,
    "padded": lambda: DataLoader(data(), 64, sampler=DistributedSampler(data())),
    "padded by a batch": lambda: DataLoader(data(), 50, sampler=DistributedSampler(data())),
    "dropped": lambda: DataLoader(
        data(), 64, sampler=DistributedSampler(data(), drop_last=True), drop_last=True
    ),
    "accelerate": accelerated,
    "accelerate, uneven": lambda: accelerated(even_batches=False),
    "accelerate, split": lambda: accelerated(split_batches=True),
    "accelerate, shuffled": lambda: accelerated(shuffle=True, drop_last=True),
    "all on each": lambda: DataLoader(data(), 100 + dist.get_rank(), shuffle=True),
}
MODELS = {"plain": network, "DDP": drifted, "FSDP2": lambda: sharded(network())}
CASES = [("DDP", loader) for loader in LOADERS] + [("plain", "uneven"), ("FSDP2", "uneven")]


def outcome(model, batches):
    numbers = lambda verdict: [[row["value"], row["count"]] for row in verdict.rows()]
    before = check(model, batches, ineq=bounds)
    after = enforce(model, batches, loss=loss, ineq=bounds)
    model(data()[:][0]).sum().backward()  # training can go on
    parts = [getattr(p, "full_tensor", p.detach)().detach().flatten() for p in model.parameters()]
    return numbers(before), numbers(after), torch.cat(parts), [before.met, after.met]


def descended(model, batches):
    """A few weights and smooth functions, so that there is one minimum."""
    error = lambda model, batch: (model(batch[0])[:, 0] - batch[1]).square().mean()
    cap = lambda model, batch: mean_bound(model(batch[0]), batch[1], at_most=-0.5, num_groups=2)
    verdict = enforce(model, batches, loss=error, ineq=cap)
    return [verdict.loss_before, verdict.loss_after]


def linear():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 1)).double()


def certified(model, has_shards):
    x = torch.randn(2000, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    halves = [TensorDataset(half) for half in x.chunk(2)]
    loaders = [
        DataLoader(own, 200, sampler=DistributedSampler(own) if has_shards else None)
        for own in halves
    ]
    late = lambda model, batch: batch[0][:, 0] - model(batch[0])[:, 0]
    verdict = certify(
        model,
        *loaders,
        loss=lambda *both: late(*both).square().mean(),
        ineq=lambda *both: mean_bound(late(*both).relu(), at_most=0.3),
    )
    return [verdict.met, verdict.rows()[0]["value"], verdict.rows()[0]["count"], verdict.loss_after]


def shared_prefix():
    """The ranks' rows differ only in their last column."""
    rows = torch.ones(20, 300)
    rows[:, -1] = dist.get_rank()
    (row,) = check(None, [rows], ineq=lambda _, x: mean_bound(x[:, -1], at_most=0.1)).rows()
    return [row["value"], row["count"]]


def same_indices():
    values = torch.full((20,), float(dist.get_rank()))
    bound = lambda _, rows: mean_bound(values[rows], at_most=0.1)
    (row,) = check(None, [torch.arange(20)], ineq=bound).rows()
    return [row["value"], row["count"]]


def scenarios(_):
    def failing():
        bad = lambda model, batch: mean_bound(batch[0], at_most=[None, 1][dist.get_rank()])
        return check(network(), uneven(), ineq=bad)

    def alone():
        return check(network(), uneven(), ineq=bounds, process_group=False).rows()[-1]["count"]

    each = {f"{m} {b}": lambda m=m, b=b: outcome(MODELS[m](), LOADERS[b]()) for m, b in CASES}
    each |= {f"loss {b}": lambda b=b: descended(wrapped(linear()), LOADERS[b]()) for b in LOADERS}
    each["loss FSDP2"] = lambda: descended(sharded(linear()), uneven())
    each |= {"shared prefix": shared_prefix, "same indices": same_indices}
    each["certify DDP"] = lambda: certified(wrapped(linear()), True)
    each["certify FSDP2"] = lambda: certified(sharded(linear()), True)
    each["certify all on each"] = lambda: certified(linear(), False)
    each["bare"] = lambda: check(None, uneven()[:1], ineq=lambda _, batch: batch[0].max())
    return each | {"failing": failing, "alone": alone}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two(scenarios, tmp_path_factory.mktemp("check"))


@pytest.mark.parametrize("model, loader", CASES)
def test_each_sample_counts_once_and_all_take_the_same_steps(ranks, model, loader):
    *found, verdicts = agreed(ranks, f"{model} {loader}")
    for ours, alone in zip(found, outcome(network(), [data()[:]]), strict=False):
        close(ours, alone, 1e-7)
    assert verdicts == [False, True]


@pytest.mark.parametrize("loader", [*LOADERS, "FSDP2"])
def test_the_loss_is_that_of_all_the_data_and_falls_as_far_as_on_one_process(ranks, loader):
    close(agreed(ranks, f"loss {loader}"), descended(linear(), [data()[:]]), 1e-4)


@pytest.mark.parametrize("case", ["shared prefix", "same indices"])
def test_a_rank_whose_data_looks_like_anothers_is_counted(ranks, case):
    assert agreed(ranks, case) == [0.5, 40]


@pytest.mark.parametrize("case", ["DDP", "FSDP2", "all on each"])
def test_certify_ends_where_it_does_on_one_process(ranks, case):
    found = agreed(ranks, f"certify {case}")
    close(found, certified(linear(), False), 1e-6)
    assert found[0]


def test_a_bare_tensor_is_not_pooled_over_ranks(ranks):
    assert "bare tensor" in agreed(ranks, "bare")


def test_one_failure_stops_both_and_a_process_may_check_alone(ranks):
    assert "Pass at_least=" in ranks[0]["failing"] and "Another process" in ranks[1]["failing"]
    assert [own["alone"] for own in ranks] == [90, 211]
