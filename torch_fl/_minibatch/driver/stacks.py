"""Whether a training stack allows probes, and whether its optimizer shows the model's gradients."""

import sys
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fl._core import torch_internals as internals
from torch_fl._core.autograd.graph import nodes, reaches
from torch_fl._core.parameters.space import Groups, Space

OUT_OF_REACH = "the graph does not reach the optimizer's parameters"


def why_hidden(groups: Groups, loss: Tensor) -> str | None:
    """Return why the optimizer's tensors do not show the loss's gradient, or None if they do."""
    if not (isinstance(loss, Tensor) and loss.requires_grad):  # it is refused soon
        return None
    params = [parameter for group in groups for parameter in group["params"]]
    shards = [parameter for parameter in params if internals.is_sharded(parameter)]
    deepspeed = sys.modules.get("deepspeed.comm")
    if deepspeed and deepspeed.is_initialized():
        return "DeepSpeed runs the backward pass"
    if any(map(internals.is_flattened, params)):
        return "FSDP1 frees the parameters after a backward pass"
    if internals.pipeline_caller():
        return "a pipeline's other stages take no part in an extra pass"
    if shards and not set(params) <= set(internals.fsdp_shards()):
        return "the parameters are split by tensor parallelism"
    is_any_trainable = any(parameter.requires_grad for parameter in params)
    if not shards and is_any_trainable and not reaches(loss, params):
        return OUT_OF_REACH
    return None


def stand_in(loss: Tensor) -> Space:
    """Return a space of one dummy parameter, to take the place of parameters that are hidden."""
    return Space([{"params": [torch.zeros(1, device=loss.device, requires_grad=True)]}])


def why_unrepeatable(outputs: Sequence[Tensor]) -> str | None:
    """Return why the outputs' graph may allow only one backward pass, or None if it allows more.

    Other people's backward code may use up its state, or wait for other processes.
    """
    is_alone = not (torch.distributed.is_available() and torch.distributed.is_initialized())
    for node in nodes(outputs):
        if internals.is_python_function(node):
            if internals.is_static_ddp(node):
                return "DistributedDataParallel has static_graph=True"
            if internals.is_opaque(node) and not (is_alone and internals.keeps_nothing(node)):
                return f"the graph has a custom function, {internals.kind(node)}"
        if not all(map(internals.unpacks_again, internals.unpack_hooks(node))):
            return "a selective checkpoint or a hook holds the saved tensors"
    return None
