"""`check` and `enforce` on two processes give what they give on one."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.shared.processes import agreed, on_two, sharded, wrapped
from tests.shared.support import close
from torch_fl import check, enforce, fairness, mean_bound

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
        "tensor": scores.square().mean() - 50,
    }


def uneven():
    """The first process has one batch, and the second has three."""
    batches = list(DataLoader(data(), 90))
    return [batches[:1], batches[1:]][dist.get_rank()]


def accelerated():
    from accelerate.data_loader import prepare_data_loader

    return prepare_data_loader(DataLoader(data(), 64), None, 2, dist.get_rank())


def drifted():
    model = wrapped(network())
    model.module[1].running_mean += dist.get_rank()
    return model


LOADERS = {
    "uneven": uneven,
    "padded": lambda: DataLoader(data(), 64, sampler=DistributedSampler(data())),
    "padded by a batch": lambda: DataLoader(data(), 50, sampler=DistributedSampler(data())),
    "accelerate": accelerated,
    "all on each": lambda: DataLoader(data(), 100 + dist.get_rank(), shuffle=True),
}
MODELS = {"plain": network, "DDP": drifted, "FSDP2": lambda: sharded(network())}
CASES = [("DDP", loader) for loader in LOADERS] + [("plain", "uneven"), ("FSDP2", "uneven")]


def outcome(model, batches):
    numbers = lambda verdict: [[row["value"], row["count"]] for row in verdict.rows()]
    before, after = check(model, batches, ineq=bounds), enforce(model, batches, ineq=bounds)
    model(data()[:][0]).sum().backward()  # training can go on
    parts = [getattr(p, "full_tensor", p.detach)().detach().flatten() for p in model.parameters()]
    return numbers(before), numbers(after), torch.cat(parts), [before.met, after.met]


def scenarios(_):
    def failing():
        bad = lambda model, batch: mean_bound(batch[0], at_most=[None, 1][dist.get_rank()])
        return check(network(), uneven(), ineq=bad)

    def alone():
        return check(network(), uneven(), ineq=bounds, process_group=False).rows()[-1]["count"]

    each = {f"{m} {b}": lambda m=m, b=b: outcome(MODELS[m](), LOADERS[b]()) for m, b in CASES}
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


def test_one_failure_stops_both_and_a_process_may_check_alone(ranks):
    assert "Pass at_least=" in ranks[0]["failing"] and "Another process" in ranks[1]["failing"]
    assert [own["alone"] for own in ranks] == [90, 211]
