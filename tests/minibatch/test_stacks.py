"""Stacks that allow one backward pass, on two processes: each takes one process's own steps."""

import logging
import os
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn, optim
from torch.utils.checkpoint import checkpoint

from tests.shared.every_optimizer import batch, network, problem, weights
from tests.shared.processes import agreed, half, on_two, sharded, wrapped
from tests.shared.support import close
from torch_fl import Constraint, Lagrangian

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("stacks")]
STEPS, ADAM = 24, partial(optim.Adam, lr=0.01)


def fresh():
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2))


def in_groups(model):
    return ADAM([{"params": model[k].parameters()} for k in (0, 2)])


def trained(model, optimizer, data, **options):
    lagrangian = Lagrangian(optimizer, **options)
    for _ in range(STEPS):
        optimizer.zero_grad()
        loss, constraints = problem(model, *data)
        lagrangian(loss, **constraints).backward()
        optimizer.step()
    return lagrangian


def ends(model, lagrangian):
    with torch.no_grad():
        outputs = model(batch(torch.float32)[0]).flatten()
    return torch.cat([outputs, *(own.flatten() for own in lagrangian.multipliers.values())])


def alone():
    model = fresh()
    return ends(model, trained(model, ADAM(model.parameters()), batch(torch.float32), probes=False))


def zero(stage, folder):
    """With two groups, two micro-batches, and a checkpoint halfway."""
    import deepspeed

    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False  # it compiles for minutes

    def start(listens_first):
        config = {"train_micro_batch_size_per_gpu": 8, "gradient_accumulation_steps": 2}
        config |= {"zero_optimization": {"stage": stage}, "gradient_clipping": 0}
        adam = in_groups(model := fresh())
        early = listens_first and Lagrangian(adam)
        engine, optimizer, *_ = deepspeed.initialize(model=model, optimizer=adam, config=config)
        return engine, early or Lagrangian(optimizer)

    engine, lagrangian = start(True)
    for step in range(STEPS):
        if step == STEPS // 2:
            engine.save_checkpoint(folder / f"zero{stage}")
            engine, lagrangian = start(False)
            engine.load_checkpoint(folder / f"zero{stage}")
        for _ in range(2):
            loss, constraints = problem(engine, *half(*batch(torch.float32)))
            engine.backward(lagrangian(loss, **constraints))
            engine.step()
    return ends(engine, lagrangian)


def fsdp1(use_orig_params):
    from torch.distributed.fsdp import FullyShardedDataParallel
    from torch.distributed.fsdp.wrap import ModuleWrapPolicy

    options = {"device_id": torch.device("cpu"), "use_orig_params": use_orig_params}
    model = FullyShardedDataParallel(
        fresh(), auto_wrap_policy=ModuleWrapPolicy([nn.Linear]), **options
    )
    return ends(model, trained(model, ADAM(model.parameters()), half(*batch(torch.float32))))


def tensor_parallel(layers):
    from torch.distributed.tensor import Replicate
    from torch.distributed.tensor.parallel import (
        ColwiseParallel,
        RowwiseParallel,
        parallelize_module,
    )

    plans = {1: {"0": ColwiseParallel(output_layouts=Replicate())}}
    plan = plans.get(layers, {"0": ColwiseParallel(), "2": RowwiseParallel()})
    model = parallelize_module(fresh(), dist.init_device_mesh("cpu", (2,)), plan)
    return ends(
        model, trained(model, ADAM(model.parameters(), foreach=False), batch(torch.float32))
    )


def pipeline(kind):
    from torch.distributed import pipelining

    model, rank = fresh(), dist.get_rank()
    part = [model[:2], model[2:]][rank]
    lagrangian = Lagrangian(optimizer := ADAM(part.parameters()))

    def scalar(outputs, y):
        loss, constraints = problem(lambda _: outputs, None, y)
        return lagrangian(loss, **constraints)

    stage = pipelining.PipelineStage(part, rank, 2, torch.device("cpu"))
    schedule = getattr(pipelining, kind)(stage, 2, scalar)
    x, y = (each.repeat(2, 1) for each in batch(torch.float32))
    for _ in range(STEPS):
        optimizer.zero_grad()
        schedule.step(target=y) if rank else schedule.step(x)
        optimizer.step()
    for p in model[0].parameters():
        dist.broadcast(p.data, 0)
    dist.broadcast(found := ends(model, lagrangian) if rank else torch.zeros(35), 1)
    return found


def reentrant_shards():
    model = sharded(fresh())
    forward = lambda x: checkpoint(model[2], model[1](model[0](x)), use_reentrant=True)
    model.forward = forward
    return ends(model, trained(model, ADAM(model.parameters()), half(*batch(torch.float32))))


def static_graph():
    model = wrapped(fresh(), static_graph=True)
    return ends(model, trained(model, ADAM(model.parameters()), half(*batch(torch.float32))))


class Talks(torch.autograd.Function):
    """As a synchronized norm layer does."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        if dist.is_initialized():
            dist.all_reduce(grad.clone())
        return grad


def talking(probes="auto"):
    """The first process has no graph for the constraint."""
    model, is_last = wrapped(network()), not dist.is_initialized() or dist.get_rank() == 1
    lagrangian = Lagrangian(optimizer := ADAM(model.parameters()), probes=probes)
    for _ in range(STEPS):
        optimizer.zero_grad()
        out = Talks.apply(model(half(batch()[0])[0]))
        value = Constraint(out[-3:].mean() - 1 if is_last else out.new_zeros(()), observed=is_last)
        lagrangian(out.square().mean(), eq=value).backward()
        optimizer.step()
    return weights(model)


STACKS = {
    **{f"FSDP1, {flag}": partial(fsdp1, flag) for flag in (False, True)},
    **{f"tensor parallel, {count}": partial(tensor_parallel, count) for count in (1, 2)},
    **{kind: partial(pipeline, kind) for kind in ("ScheduleGPipe", "Schedule1F1B")},
    "reentrant FSDP2": reentrant_shards,
    "static DDP": static_graph,
}
ZERO = {f"ZeRO {stage}": stage for stage in range(4)}


def scenarios(folder):
    rank = str(dist.get_rank())  # as a launcher would set them
    os.environ.update(RANK=rank, LOCAL_RANK=rank, WORLD_SIZE="2", DS_ACCELERATOR="cpu")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    logging.getLogger("torch_fl").setLevel(logging.ERROR)
    last = {name: partial(zero, stage, folder) for name, stage in ZERO.items()}
    return STACKS | {"talking": talking} | last  # once DeepSpeed is set up, no run takes probes


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two(scenarios, tmp_path_factory.mktemp("stacks"))


@pytest.mark.parametrize("stack", [*STACKS, *ZERO])
def test_it_ends_where_one_process_does_without_probes(ranks, stack):
    close(agreed(ranks, stack), expected := alone(), 2e-4)
    assert expected[-3:].abs().max() > 0.05


def test_a_layer_that_communicates_in_backward(ranks):
    close(agreed(ranks, "talking"), talking(probes=False), 1e-6)
