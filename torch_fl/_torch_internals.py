"""Every use of torch's private API. tests/test_torch_internals.py pins each one."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeVar, cast
from unittest import mock

import torch
import torch._functorch.config
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.utils import _pytree

Node = Any  # of an autograd graph
Function = TypeVar("Function", bound=Callable[..., Any])

_PATCHING = threading.RLock()
_REARRANGING: tuple[str, ...] = ("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Select")
_REARRANGING += ("Slice", "IndexBackward", "Unbind", "ToCopy", "Clone", "Alias", "Clamp", "Cat")


def never_compiled(function: Function) -> Function:
    """`torch.compiler.disable`, without its slow import until the first call."""
    return cast(Function, torch._disable_dynamo(function))


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor, without the slow import of that class."""
    return hasattr(tensor, "_local_tensor")


def local(tensor: Tensor) -> Tensor:
    """The part of a tensor that this process holds: all of it, except under FSDP2."""
    return getattr(tensor, "_local_tensor", tensor)


def fsdp_shards() -> list[Tensor]:
    """The sharded parameters of all of this process's FSDP2 modules."""
    return [each.sharded_param for group in _fsdp_groups() for each in group.fsdp_params]


@contextmanager
def fsdp_synchronizing() -> Iterator[None]:
    """Have FSDP2 reduce the gradients, with those that it has held back so far set aside."""
    with ExitStack() as stack:

        def swap(owner: Any, name: str, value: Any) -> None:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)

        for group in _fsdp_groups():
            swap(group, "reduce_grads", True)
            swap(group, "all_reduce_grads", True)
            swap(group, "_partial_reduce_output", None)
            for each in group.fsdp_params:
                swap(each, "unsharded_accumulated_grad", None)
                if hasattr(each, "_unsharded_param"):
                    swap(each._unsharded_param, "grad", None)
        yield


def _fsdp_groups() -> list[Any]:
    from torch.distributed._composable_state import _module_state_mapping

    states = [reference() for reference in _module_state_mapping.values()]
    return [
        group
        for state in states
        for group in getattr(state, "_fsdp_param_groups", None)
        or [getattr(state, "_fsdp_param_group", None)]
        if group
    ]


def is_joining(ddp: torch.nn.parallel.DistributedDataParallel) -> bool:
    return ddp._join_config.enable


def has_accumulation_hook(tensor: Tensor) -> bool:
    return bool(tensor._post_accumulate_grad_hooks)


def is_engine_thread() -> bool:
    """Whether torch started this thread, and it is running a backward pass."""
    return _is_in_backward() and type(threading.current_thread()).__name__ == "_DummyThread"


def _is_in_backward() -> bool:
    return torch._C._current_graph_task_id() != -1


@contextmanager
def nested_backward_replaced(
    stand_in: Callable[[Any, Any, Any], None], applies: Callable[[], bool]
) -> Iterator[None]:
    """With its own `.backward()` replaced, a reentrant checkpoint need not refuse `grad`."""
    with _PATCHING:
        engine, is_valid = torch.autograd._engine_run_backward, torch.autograd._is_checkpoint_valid

        def run(*arguments: Any, **options: Any) -> Any:
            if options.get("accumulate_grad") and _is_in_backward() and applies():
                outputs, cotangents, _, _, inputs = arguments
                return stand_in(outputs, cotangents, inputs)
            return engine(*arguments, **options)

        with mock.patch.multiple(
            torch.autograd,
            _engine_run_backward=run,
            _is_checkpoint_valid=lambda: applies() or is_valid(),
        ):
            yield


def after_backward(callback: Callable[[], object]) -> None:
    """Run it at the end of the pass that is under way, after those that are queued already."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)  # type: ignore[arg-type]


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
    # The disk cache ignores that setting, and would serve the code of a plain run.
    if not torch.compiler.config.cache_key_tag.endswith("torch_fl"):
        torch.compiler.config.cache_key_tag += "torch_fl"


def has_compiled() -> bool:
    """Whether `torch.compile` has been at work in this process."""
    return bool(getattr(sys.modules.get("torch._dynamo.convert_frame"), "FRAME_COUNTER", 0))


def saved_tensors(node: Node) -> list[Tensor]:
    """What a custom function keeps for its backward. No hook runs, so nothing is recomputed."""
    kept = [[saved.data for saved in node._raw_saved_tensors], list(vars(node).values())]
    return [leaf for leaf in _pytree.tree_leaves(kept) if isinstance(leaf, Tensor)]


def has_saved_tensor_hooks(node: Node) -> bool:
    """As checkpoints and offloading have."""
    kept = [getattr(node, name) for name in dir(node) if name.startswith("_raw_saved_")]
    return any(getattr(saved, "unpack_hook", None) for saved in _pytree.tree_leaves(kept))


def versions_kept(tensors: Sequence[Tensor]) -> AbstractContextManager[None]:
    return torch.autograd._unsafe_preserve_version_counter(tuple(tensors))


def concatenated(outputs: Sequence[Any]) -> Any:
    """A model's outputs on parts of the data, as one. They may be tuples or dicts of tensors."""

    def join(*parts: Any) -> Any:
        return torch.cat(parts) if isinstance(parts[0], Tensor) and parts[0].dim() else parts[0]

    return _pytree.tree_map(join, *outputs)


def is_donated_buffer_error(error: RuntimeError) -> bool:
    return "donated buffer" in str(error)


def is_selective_checkpoint_error(error: Exception) -> bool:
    return "under selective activation checkpoint" in str(error)


def kind(node: Node) -> str:
    return type(node).__name__


def identity(node: Node) -> Any:
    """As `kind`, but each compiled graph has its own."""
    return type(node) if is_compiled(node) else kind(node)


def leaf(node: Node) -> Tensor | None:
    """The tensor whose `.grad` this node fills, if any."""
    return node.variable if kind(node) == "AccumulateGrad" else None


def is_python_function(node: Node) -> bool:
    return isinstance(node, BackwardCFunction)


def is_opaque(node: Node) -> bool:
    """Whether its backward is code that we do not know, which may use parameters of its own."""
    known = ("CompiledFunctionBackward", "_DDPSinkBackward", "RegisterPostBackwardFunctionBackward")
    return is_python_function(node) and kind(node) not in known


def is_reentrant_checkpoint(node: Node) -> bool:
    return kind(node) == "CheckpointFunctionBackward"


def is_compiled(node: Node) -> bool:
    return kind(node) == "CompiledFunctionBackward"


def is_static_ddp(node: Node) -> bool:
    return kind(node) == "_DDPSinkBackward" and node.ddp_weakref().static_graph


def is_product_with_a_constant(node: Node) -> bool:
    """Whether it is A @ w for a constant matrix A."""
    return kind(node) in ("MvBackward0", "MmBackward0") and node.next_functions[0][0] is None


def is_squashed(tensor: Tensor) -> bool:
    """Whether it is the output of a sigmoid or a softmax, perhaps rearranged, clamped or cast."""
    node = tensor.grad_fn
    while node is not None and kind(node).startswith(_REARRANGING):
        node = node.next_functions[0][0]
    return node is not None and kind(node) in ("SigmoidBackward0", "SoftmaxBackward0")


def incoming(node: Node) -> list[tuple[Sequence[int], torch.dtype]]:
    """The shape and dtype of each gradient that a node receives."""
    return [(meta.shape, meta.dtype) for meta in node._input_metadata if not meta.is_nested_tensor]
