"""Runs a model over data, and leaves it and the random generators as they were."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import nn

from .._modes import auditing, evaluating


@contextmanager
def still(model: Any, modules: list[nn.Module], loader: Any, together: bool) -> Iterator[None]:
    """`modules` are all of the model's. `together` is for when other processes do the same."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))  # some constraints take derivatives
        stack.enter_context(evaluating(model))
        stack.enter_context(auditing())
        _keep_generators(stack, loader, modules)
        for module in modules:
            for name, buffer in module.named_buffers(recurse=False):
                stack.callback(_put_back, module, name, buffer, buffer.detach().clone())
        for module in modules:
            if isinstance(module, nn.parallel.DistributedDataParallel):
                _silence(stack, module, together)
            if reshard := getattr(module, "reshard", None):  # FSDP2 leaves its root gathered
                stack.callback(reshard)
        yield


def _keep_generators(stack: ExitStack, loader: Any, modules: list[nn.Module]) -> None:
    stack.callback(random.setstate, random.getstate())
    stack.callback(np.random.set_state, np.random.get_state())
    samplers = getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None)
    owners = loader, *samplers, getattr(samplers[1], "sampler", None)
    for generator in (torch.default_generator, *(getattr(o, "generator", None) for o in owners)):
        if isinstance(generator, torch.Generator):
            stack.callback(generator.set_state, generator.get_state())
    tensors = chain.from_iterable(module.parameters(recurse=False) for module in modules)
    for device in {t.device for t in tensors if t.device.type not in ("cpu", "meta")}:
        backend = torch.get_device_module(device)
        stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)


def _put_back(module: nn.Module, name: str, buffer: torch.Tensor, before: torch.Tensor) -> None:
    is_plain = buffer.layout == torch.strided and buffer.shape == before.shape
    if not is_plain:  # as a quantizer's observer resizes its own
        buffer.data = before
    elif not torch.equal(buffer, before):
        buffer.data.copy_(before)
    setattr(module, name, buffer)


def _silence(stack: ExitStack, ddp: nn.parallel.DistributedDataParallel, together: bool) -> None:
    """The processes may have different numbers of batches, so no call may wait for another."""
    for flag in ("require_forward_param_sync", "require_backward_grad_sync"):
        stack.callback(setattr, ddp, flag, getattr(ddp, flag))
        setattr(ddp, flag, False)
    if together and ddp.broadcast_buffers:  # the model that is saved has the first one's
        for buffer in ddp.buffers():
            dist.broadcast(buffer.data, group_src=0, group=ddp.process_group)
