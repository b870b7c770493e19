"""Every use of torch's private API. tests/test_torch_internals.py pins each one."""

from collections.abc import Sequence
from typing import Any

import torch
import torch._functorch.config
from torch import Tensor
from torch.autograd.function import BackwardCFunction

Node = Any  # of an autograd graph


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor, without the slow import of that class."""
    return hasattr(tensor, "_local_tensor")


def local(tensor: Tensor) -> Tensor:
    """The part of a tensor that this process holds: all of it, except under FSDP2."""
    return getattr(tensor, "_local_tensor", tensor)


def version(tensor: Tensor) -> int:
    """A count that each change in place raises."""
    return tensor._version


def norms(tensors: Sequence[Tensor], dtype: torch.dtype) -> Sequence[Tensor]:
    return torch._foreach_norm(list(tensors), 2, dtype=dtype)


def multiply_(tensors: Sequence[Tensor], factors: float | list[float]) -> None:
    torch._foreach_mul_(list(tensors), factors)


def allow_repeated_compiled_backward() -> None:
    """A compiled backward that overwrites its saved tensors could not run once for each row."""
    torch._functorch.config.donated_buffer = False


def is_donated_buffer_error(error: RuntimeError) -> bool:
    return "donated buffer" in str(error)


def kind(node: Node) -> str:
    return type(node).__name__


def leaf(node: Node) -> Tensor | None:
    """The tensor whose `.grad` this node fills, if any."""
    return node.variable if kind(node) == "AccumulateGrad" else None


def is_python_function(node: Node) -> bool:
    return isinstance(node, BackwardCFunction)


def is_reentrant_checkpoint(node: Node) -> bool:
    return kind(node) == "CheckpointFunctionBackward"


def is_compiled(node: Node) -> bool:
    return kind(node) == "CompiledFunctionBackward"


def is_static_ddp(node: Node) -> bool:
    return kind(node) == "_DDPSinkBackward" and node.ddp_weakref().static_graph


def is_product_with_a_constant(node: Node) -> bool:
    """Whether it is A @ w for a constant matrix A."""
    return kind(node) in ("MvBackward0", "MmBackward0") and node.next_functions[0][0] is None


def incoming(node: Node) -> list[tuple[Sequence[int], torch.dtype]]:
    """The shape and dtype of each gradient that a node receives."""
    return [(meta.shape, meta.dtype) for meta in node._input_metadata if not meta.is_nested_tensor]
