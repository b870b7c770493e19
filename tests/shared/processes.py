"""Runs scenarios on two processes, on gloo over loopback."""

import gc
import os
import sys
from datetime import timedelta

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel as DDP

from tests.shared.every_optimizer import assert_same


def half(*tensors):
    return tuple(t.chunk(2)[dist.get_rank()] if dist.is_initialized() else t for t in tensors)


def wrapped(model, **options):
    return DDP(model, **options) if dist.is_initialized() else model


def sharded(model):
    from torch.distributed.fsdp import fully_shard

    for module in (*(m for m in model.children() if list(m.parameters())), model):
        fully_shard(module, mesh=dist.device_mesh.init_device_mesh("cpu", (2,)))
    return model


def _work(rank, folder, scenarios):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), 2, rank)
    results, todo = {}, scenarios(folder)
    gc.freeze()  # torch's checkpoint tools collect garbage on every call
    for key, scenario in todo.items():
        try:
            results[key] = scenario()
        except ValueError as error:
            results[key] = str(error)
    torch.save(results, folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
    os._exit(0)  # gloo's threads outlive the group, and can abort Python as it shuts down


def on_two(scenarios, folder):
    """Each process's results of the functions in `scenarios(folder)`, or their refusals."""
    torch.multiprocessing.spawn(_work, (folder, scenarios), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def agreed(ranks, key):
    assert_same(ranks[0][key], ranks[1][key])
    return ranks[0][key]
