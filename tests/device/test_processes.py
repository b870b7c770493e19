"""Two processes on the simulated device. As under NCCL, a CPU tensor cannot be reduced."""

import pytest
import torch
import torch.distributed as dist

import torch_fl
from tests.device import machine, tasks
from tests.device.machine import DEVICE, counting_waits, only_simulated
from tests.device.tasks import Training, batches, network, weights
from tests.shared.processes import agreed, on_two

pytestmark = only_simulated
each_kind = pytest.mark.parametrize("kind", ["Lagrangian", "FLAdam"])
NAMES = ["masked", "odds", "floors"]
reductions = []


def reduce_on_the_device(tensor, *args, reduce=dist.all_reduce, **options):
    assert tensor.device == DEVICE, "NCCL reduces no CPU tensors"
    reductions.append(tensor.numel())
    reduce(machine.simulated.on_the_host(tensor), *args, **options)


class Averaged(Training):
    """Averages the gradients as DDP would, which cannot run on the simulated device."""

    def __init__(self, *args):
        super().__init__(*args)
        if dist.is_initialized():
            for parameter in self.model.parameters():
                parameter.register_post_accumulate_grad_hook(self._average)

    def _average(self, parameter, reduce=dist.all_reduce):
        grad = machine.simulated.on_the_host(parameter.grad)
        reduce(grad)
        grad /= 2


def share_of(data):
    if not dist.is_initialized():
        return data
    return [[column.chunk(2)[dist.get_rank()] for column in batch] for batch in data]


def trained(kind, parts):
    """Return the weights, and the most waits in any step but the first."""
    training = Averaged(kind, network(DEVICE), NAMES)
    data = share_of(batches(DEVICE, parts))
    counts = []
    for _ in range(6):
        with counting_waits() as waits:
            training.step(data)
        counts.append(len(waits))
    return weights(training.model), max(counts[1:])


def reductions_with_probes():
    training = Averaged("Lagrangian", network(DEVICE, depth=30), ["tensor"])
    reductions.clear()
    training.step(share_of(batches(DEVICE, 1)))
    return len(reductions)


def one_changes_its_gain():
    """Nothing is read until the step, which must then refuse on both."""
    x = torch.ones(2, device=DEVICE, requires_grad=True)
    optimizer = torch_fl.FLAdam([x], probes=False)
    for gain in (0.1, 0.1, 0.1 + dist.get_rank() / 10):
        optimizer.zero_grad()
        optimizer.backward(x.sum(), ineq=torch_fl.Constraint(1 - x, gain=gain))
        optimizer.step()


def a_closure_returns_a_float():
    x = torch.ones(2, device=DEVICE, requires_grad=True)
    optimizer = torch_fl.FLQuasiNewton([x])

    def closure():
        optimizer.zero_grad()
        loss = (x - 3).square().sum()
        loss.backward()
        return loss.item()

    for _ in range(5):
        optimizer.step(closure)
    return x.detach().cpu()


def waits_of_check(count):
    data = share_of(batches(DEVICE, count))
    model = network(DEVICE)
    with counting_waits() as waits:
        torch_fl.check(model, data, ineq=tasks.bounds(NAMES))
    return len(waits)


def scenarios(_):
    dist.all_reduce = reduce_on_the_device
    found = {
        (kind, parts): lambda kind=kind, parts=parts: trained(kind, parts)
        for kind in ("Lagrangian", "FLAdam")
        for parts in (1, 4)
    }
    found["check"] = lambda: waits_of_check(5) - waits_of_check(2)
    others = reductions_with_probes, one_changes_its_gain, a_closure_returns_a_float
    return found | {function.__name__: function for function in others}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two(scenarios, tmp_path_factory.mktemp("ranks"))


@each_kind
@pytest.mark.parametrize("parts", [1, 4])
def test_they_take_the_steps_of_one_process_and_wait_at_most_four_times(ranks, kind, parts):
    found, waits = agreed(ranks, (kind, parts))
    torch.testing.assert_close(found, trained(kind, parts)[0], atol=1e-4, rtol=0)
    assert waits <= 4


def test_the_probes_of_62_tensors_take_a_few_reductions(ranks):
    assert agreed(ranks, "reductions_with_probes") <= 6


def test_a_difference_in_the_constraints_is_refused_on_both(ranks):
    assert "different constraints" in agreed(ranks, "one_changes_its_gain")


def test_a_closure_may_return_a_float(ranks):
    torch.testing.assert_close(agreed(ranks, "a_closure_returns_a_float"), torch.full((2,), 3.0))


def test_check_waits_once_for_each_further_batch(ranks):
    assert agreed(ranks, "check") == 3
