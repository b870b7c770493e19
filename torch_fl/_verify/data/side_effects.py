"""Runs a model over data, in evaluation mode, and leaves it as it was."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from torch_fl._core.autograd.traceless import is_writable
from torch_fl._core.modes import auditing, evaluating


@contextmanager
def without_side_effects(
    roots: list[Any], modules: list[nn.Module], is_distributed: bool, for_gradients: bool
) -> Iterator[None]:
    """Hold the model in evaluation mode, and put back all that a forward pass changes.

    Args:
        roots: the model, and any other modules that the user's functions name.
        modules: all of the model's.
        is_distributed: whether other processes do the same.
        for_gradients: whether the pass will take gradients.
    """
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))  # some constraints take derivatives
        for root in roots:
            stack.enter_context(evaluating(root, flags_only=for_gradients))
        stack.enter_context(auditing())
        for module in modules:
            for name, buffer in module.named_buffers(recurse=False):
                if not nn.parameter.is_lazy(buffer):
                    stack.callback(_put_back, module, name, buffer, buffer.detach().clone())
        for module in modules:
            if isinstance(module, nn.parallel.DistributedDataParallel):
                _suspend_syncing(stack, module, is_distributed)
            reshard = getattr(module, "reshard", None)
            if reshard:  # FSDP2 leaves its root gathered
                stack.callback(reshard)
        yield


def _put_back(module: nn.Module, name: str, buffer: torch.Tensor, before: torch.Tensor) -> None:
    is_plain = buffer.layout == torch.strided and buffer.shape == before.shape
    # A comparison spares a buffer that cannot be written, but would wait for a device.
    is_cheaper_to_write = not buffer.is_cpu and is_writable(buffer)
    if not is_plain:  # as a quantizer's observer resizes its own
        buffer.data = before
    elif is_cheaper_to_write or not torch.equal(buffer, before):
        buffer.data.copy_(before)
    setattr(module, name, buffer)


def _suspend_syncing(
    stack: ExitStack, ddp: nn.parallel.DistributedDataParallel, is_distributed: bool
) -> None:
    """Keep DDP from waiting for other processes, as they may have other numbers of batches."""
    for flag in ("require_forward_param_sync", "require_backward_grad_sync"):
        stack.callback(setattr, ddp, flag, getattr(ddp, flag))
        setattr(ddp, flag, False)
    if is_distributed and ddp.broadcast_buffers:  # the model that is saved has the first one's
        for buffer in ddp.buffers():
            dist.broadcast(buffer.data, group_src=0, group=ddp.process_group)
