"""Every use of torch's private API. tests/core/test_torch_internals.py pins each one."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
import torch._functorch.config
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode

Node = Any  # of an autograd graph
DispatchMode = TorchDispatchMode  # sees each kernel, also those of a backward pass
tree_map = _pytree.tree_map
Function = TypeVar("Function", bound=Callable[..., Any])

_REARRANGING: tuple[str, ...] = ("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Select")
_REARRANGING += ("Slice", "IndexBackward", "Unbind", "ToCopy", "Clone", "Alias", "Clamp", "Cat")


def never_compiled(function: Function) -> Function:
    """`torch.compiler.disable`, without its slow import until the first call."""
    return cast(Function, torch._disable_dynamo(function))


@contextmanager
def without_cudnn() -> Iterator[None]:
    """Turn cuDNN off. `cudnn.flags` resets other settings, and fails once a precision is set."""
    was_enabled = torch.backends.cudnn.enabled
    torch._C._set_cudnn_enabled(False)
    try:
        yield
    finally:
        torch._C._set_cudnn_enabled(was_enabled)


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
    return is_in_backward() and type(threading.current_thread()).__name__ == "_DummyThread"


def is_in_backward() -> bool:
    return torch._C._current_graph_task_id() != -1


@contextmanager
def nested_backward_replaced(
    node: Node, stand_in: Callable[[Any, Any, Any], None]
) -> Iterator[None]:
    """Call `stand_in(outputs, cotangents, inputs)` for a `.backward()` inside this node's own."""
    function = node._forward_cls
    has_vjp = function.vjp is not torch.autograd.Function.vjp  # another name for `backward`
    backward = function.vjp if has_vjp else function.backward
    mode = _Interception(stand_in)
    context: AbstractContextManager[Any] = mode
    # A reentrant checkpoint refuses `grad`, and a mode would have its compiled code compiled anew.
    # So it runs as a copy of our own, whose `torch` is another.
    code = getattr(backward, "__code__", None)
    if "_is_checkpoint_valid" in getattr(code, "co_names", ()):
        autograd = _Overlay(
            torch.autograd, _is_checkpoint_valid=lambda: True, backward=mode.backward
        )
        names = backward.__globals__ | {"torch": _Overlay(torch, autograd=autograd)}
        backward = FunctionType(
            cast(Any, code), names, None, backward.__defaults__, backward.__closure__
        )
        context = nullcontext()

    def apply(*grads: Any) -> Any:
        with context:
            return backward(node, *grads)

    node.apply = apply
    try:
        yield
    finally:
        del node.apply


class _Overlay:
    """A module with some of its names replaced."""

    def __init__(self, module: Any, **replacements: Any) -> None:
        vars(self).update(replacements, _module=module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


class _Interception(TorchFunctionMode):
    def __init__(self, stand_in: Callable[[Any, Any, Any], None]) -> None:
        super().__init__()
        self._stand_in = stand_in

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_backward = function in (torch.autograd.backward, Tensor.backward)
        return (self.backward if is_backward else function)(*args, **kwargs or {})

    def backward(self, tensors: Any, grad_tensors: Any = None, *_: Any, **named: Any) -> None:
        given = tensors, named.get("gradient", grad_tensors), named.get("inputs")
        self._stand_in(*([each] if isinstance(each, Tensor) else each for each in given))


def is_flattened(tensor: Tensor) -> bool:
    """Whether FSDP1 holds it."""
    return hasattr(tensor, "_is_flat_param") or hasattr(tensor, "_fsdp_flattened")


class Pipeline(NamedTuple):
    stages: int  # processes
    is_dry_run: bool  # on uninitialized memory, to learn the shapes


def pipeline_caller() -> Pipeline | None:
    """The schedule or the stage that is calling a loss function just now, if any."""
    frame = sys._getframe() if "torch.distributed.pipelining" in sys.modules else None
    while frame is not None:  # `traceback` would work out each line number, on every step
        if frame.f_globals.get("__name__", "").startswith("torch.distributed.pipelining."):
            caller = frame.f_locals.get("self")
            stage = getattr(caller, "_stage", None) or getattr(caller, "_stages", [caller])[0]
            return Pipeline(stage.group_size, "inference" in frame.f_code.co_name)
        frame = frame.f_back
    return None


def after_backward(callback: Callable[[], object]) -> None:
    """Run it at the end of the pass that is under way, after those that are queued already."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)  # type: ignore[arg-type]


def version(tensor: Tensor) -> int:
    """A count that each change in place raises."""
    return tensor._version


def norms(tensors: Sequence[Tensor], dtype: torch.dtype, order: int = 2) -> Sequence[Tensor]:
    if not any(tensor.numel() > 2**16 and tensor.is_cpu for tensor in tensors):
        return torch._foreach_norm(list(tensors), order, dtype=dtype)

    def norm(tensor: Tensor) -> Tensor:
        """On a CPU, a dot product is twice as fast, and `dtype=` would widen a copy of bfloat16."""
        if (
            order == 2
            and tensor.dtype == dtype
            and tensor.numel() > 2**16
            and tensor.is_contiguous()
        ):
            flat = tensor.detach().view(-1)
            return torch.dot(flat, flat).sqrt()
        sum_dtype = None if tensor.dtype == torch.bfloat16 else dtype
        return torch.linalg.vector_norm(tensor, order, dtype=sum_dtype).to(dtype)

    return list(map(norm, tensors))


def sparse_matrix(places: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> Tensor:
    """Return a COO matrix on the CPU. `places` has the rows and then the columns."""
    parts = torch.from_numpy(places), torch.from_numpy(values)
    with warnings.catch_warnings():
        # torch 2.11 asks for a choice of `check_invariants`, even where one is given.
        warnings.filterwarnings("ignore", "Sparse invariant checks")
        return torch.sparse_coo_tensor(*parts, shape, device="cpu", check_invariants=False)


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


def unpack_hooks(node: Node) -> list[Callable[[Any], Tensor]]:
    """Return the hooks on a node's saved tensors, as checkpoints and offloading have."""
    hooks = []
    for name in _saved_names(node.__class__):
        kept = getattr(node, name)
        for saved in kept if isinstance(kept, tuple) else [kept]:
            hook = getattr(saved, "unpack_hook", None)
            if hook:
                hooks.append(hook)
    return hooks


@cache
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def unpacks_again(hook: Callable[[Any], Tensor]) -> bool:
    """Whether it is torch's own offloading, or a checkpoint that replays everything."""
    replay = recomputation(hook)
    if replay is None:
        return getattr(hook, "__qualname__", "").startswith("save_on_cpu.")
    return isinstance(_closure(replay).get("recompute_context"), nullcontext)


def is_selective(hook: Callable[[Any], Tensor]) -> bool:
    """Whether it belongs to a checkpoint with a `context_fn`, as a selective one has."""
    return recomputation(hook) is not None and not unpacks_again(hook)


def recomputation(hook: Callable[[Any], Tensor]) -> Any:
    """The function that a checkpoint's hook replays, if it is one."""
    is_checkpoint = getattr(hook, "__qualname__", "").startswith("_checkpoint_hook.")
    return _closure(hook)["frame"].recompute_fn if is_checkpoint else None


def _closure(function: Any) -> dict[str, Any]:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__, strict=True))
    return {k: cells[k].cell_contents for k in ("frame", "recompute_context") if k in cells}


def versions_kept(tensors: Sequence[Tensor]) -> AbstractContextManager[None]:
    return torch.autograd._unsafe_preserve_version_counter(tuple(tensors))


def is_donated_buffer_error(error: RuntimeError) -> bool:
    return "donated buffer" in str(error)


def kind(node: Node) -> str:
    return type(node).__name__


def operation(node: Node) -> str:
    """The name of what a node differentiates, such as "Add", whatever the overload."""
    return kind(node).partition("Backward")[0]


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
    known = ("CompiledFunction", "_DDPSink", "RegisterPostBackwardFunction", "BackwardHookFunction")
    return is_python_function(node) and kind(node).removesuffix("Backward") not in known


def keeps_nothing(node: Node) -> bool:
    """Whether a custom function has no state for a pass to use up, as a straight-through one."""
    return not node._raw_saved_tensors and not vars(node)


def is_reentrant_checkpoint(node: Node) -> bool:
    return kind(node) == "CheckpointFunctionBackward"


def is_compiled(node: Node) -> bool:
    return kind(node) == "CompiledFunctionBackward"


def is_static_ddp(node: Node) -> bool:
    return kind(node) == "_DDPSinkBackward" and node.ddp_weakref().static_graph


def is_product_with_a_constant(node: Node) -> bool:
    """Whether it is A @ w for a constant matrix A."""
    return kind(node) in ("MvBackward0", "MmBackward0") and node.next_functions[0][0] is None


def is_a_square(node: Node) -> bool:
    """Whether it raises a tensor to the power of 2."""
    return kind(node) == "PowBackward0" and node._saved_exponent == 2


def is_a_power_of_a_number(node: Node) -> bool:
    """Whether it computes `number ** tensor`."""
    return kind(node) == "PowBackward2"


def is_dropout(node: Node) -> bool:
    """Whether it drops elements at random. On a CPU, that is a product with a scaled mask."""
    if kind(node) == "NativeDropoutBackward0" or getattr(node, "_saved_dropout_p", 0) > 0:
        return True
    if kind(node) != "MulBackward0" or node.next_functions[1][0] is not None:
        return False
    mask = node._raw_saved_other.data  # no hook runs, so nothing is recomputed
    if type(mask) is not Tensor or not mask.is_cpu or mask.is_sparse or mask.dim() < 2:
        return False
    if not (mask.is_floating_point() and mask.numel()):
        return False
    lowest, highest = mask.aminmax()
    return bool(lowest == 0 and highest > 1 and ((mask == 0) | (mask == highest)).all())


def is_squashed(tensor: Tensor) -> bool:
    """Whether it is the output of a sigmoid or a softmax, perhaps rearranged, clamped or cast."""
    node = tensor.grad_fn
    while node is not None and kind(node).startswith(_REARRANGING):
        node = node.next_functions[0][0]
    return node is not None and kind(node) in ("SigmoidBackward0", "SoftmaxBackward0")


def incoming(node: Node) -> list[tuple[Sequence[int], torch.dtype]]:
    """The shape and dtype of each gradient that a node receives."""
    return [(meta.shape, meta.dtype) for meta in node._input_metadata if not meta.is_nested_tensor]


@contextmanager
def lending(model: torch.nn.Module, params: dict[str, Tensor]) -> Iterator[None]:
    """Give the model other parameters and copies of its buffers, and then undo whatever it did.

    `functional_call` keeps what a forward pass assigns, and loses a layer that has two names.
    """
    originals = dict(model.named_parameters())
    lent = {id(originals[name]): tensor for name, tensor in params.items()}
    lent |= {id(buffer): buffer.clone() for buffer in model.buffers()}
    with ExitStack() as stack:
        for module in model.modules():
            stack.callback(_reset, vars(module), dict(vars(module)))
            for store in cast(list[Any], [module._parameters, module._buffers]):
                for name, tensor in list(store.items()):
                    stack.callback(store.__setitem__, name, tensor)
                    store[name] = lent.get(id(tensor), tensor)
        yield


def _reset(attributes: dict[str, Any], saved: dict[str, Any]) -> None:
    for name in attributes.keys() - saved.keys():
        del attributes[name]
    attributes.update(saved)
