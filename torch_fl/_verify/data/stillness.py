"""Runs a model over data, in evaluation mode, and leaves it as it was."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from torch_fl._core.modes import auditing, evaluating


@contextmanager
def still(
    users: list[Any], modules: list[nn.Module], together: bool, for_gradients: bool
) -> Iterator[None]:
    """Hold the model in evaluation mode, and put back all that a forward pass changes.

    Args:
        users: the model, and any other modules that the user's functions name.
        modules: all of the model's.
        together: whether other processes do the same.
    """
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))  # some constraints take derivatives
        for user in users:
            stack.enter_context(evaluating(user, flags_only=for_gradients))
        stack.enter_context(auditing())
        for module in modules:
            for name, buffer in module.named_buffers(recurse=False):
                if not nn.parameter.is_lazy(buffer):
                    stack.callback(_put_back, module, name, buffer, buffer.detach().clone())
        for module in modules:
            if isinstance(module, nn.parallel.DistributedDataParallel):
                _silence(stack, module, together)
            if reshard := getattr(module, "reshard", None):  # FSDP2 leaves its root gathered
                stack.callback(reshard)
        yield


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
