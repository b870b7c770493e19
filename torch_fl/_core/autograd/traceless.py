"""Extra passes through a model that leave every `.grad` and every buffer as it was."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .. import torch_internals as internals
from ..modules import named_by, on_each_call
from ..parameters.space import Space
from .graph import Survey, leaves

Gradients = Sequence[Tensor | None]


def gradients(
    outputs: list[Tensor], cotangents: list[Tensor], space: Space, survey: Survey, batched: bool
) -> Gradients:
    """As `torch.autograd.grad`, also where a model delivers its gradients to `.grad` by itself."""
    if not (survey.opaque or space.sharded):
        if batched and survey.tallest_left_factor() >= 64:
            return vectorized(outputs, space.params, cotangents)
        return _grad(outputs, space.params, cotangents, batched)
    with _Loan() as loan, nested_backward(survey, _cannot_batch if batched else loan.backward):
        loan.take(space.params)
        if space.sharded:
            return _of_shards(outputs, cotangents, space, survey, loan)
        # Asking for every leaf runs every node, also one whose only parameters are hidden in it.
        others = set(survey.leaves()).difference(space.params)
        visible = _grad(outputs, [*space.params, *others], cotangents, batched)
        return [_sum(grad, p.grad) for p, grad in zip(space.params, visible, strict=False)]


def is_under_way() -> bool:
    """Whether some `.grad` is set aside just now, and only seems to be cleared."""
    return bool(_Loan.open)


class _Loan:
    """Sets gradients aside, and puts them back at the end."""

    open: set["_Loan"] = set()

    def __enter__(self) -> "_Loan":
        self._held = WeakIdKeyDictionary()  # a replay's own leaves must not outlive it
        self.open.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        for tensor, grad in self._held.items():
            tensor.grad = grad
        self.open.remove(self)

    def take(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            if tensor not in self._held:
                self._held[tensor] = tensor.grad
                tensor.grad = None

    def backward(self, outputs: Any, cotangents: Any, inputs: Any) -> None:
        """Fills `.grad` as a nested `.backward()` would, but unseen by the hooks of DDP."""
        inputs = inputs or leaves(outputs)
        self.take(inputs)
        with nested_backward(Survey(outputs), self.backward):
            grads = _grad(outputs, inputs, cotangents, False)
        for leaf, grad in zip(inputs, grads, strict=True):
            if grad is not None:
                leaf.grad = grad.clone() if leaf.grad is None else leaf.grad + grad


def _of_shards(
    outputs: list[Tensor], cotangents: list[Tensor], space: Space, survey: Survey, loan: _Loan
) -> Gradients:
    """FSDP2 reduces gradients only in a plain backward pass, and into every shard that it holds."""
    if survey.reentrant:
        raise ValueError(
            "Under FSDP2, a reentrant checkpoint allows one backward pass, and the constraints' "
            "gradients need more. Pass use_reentrant=False, or use Lagrangian."
        )
    touched = survey.leaves() + internals.fsdp_shards()
    loan.take(touched)
    if any(map(internals.has_accumulation_hook, touched)):
        raise ValueError(
            "Under FSDP2, hooks from register_post_accumulate_grad_hook would also fire on the "
            "constraints' own gradients. Remove them, and do their work after optimizer.backward."
        )
    with internals.fsdp_synchronizing():
        torch.autograd.backward(outputs, cotangents, retain_graph=True)
    return [p.grad for p in space.params]


def _grad(outputs: Any, inputs: Any, cotangents: Any, batched: bool) -> Gradients:
    return torch.autograd.grad(
        outputs, inputs, cotangents, retain_graph=True, allow_unused=True, is_grads_batched=batched
    )


def vectorized(outputs: list[Tensor], inputs: Any, cotangents: list[Tensor]) -> Gradients:
    """For A @ w, `is_grads_batched` copies A for every row. `vmap` does not, but starts slower."""

    def by_place(*row: Tensor) -> dict[int, Tensor]:
        grads = enumerate(_grad(outputs, inputs, row, False))
        return {place: grad for place, grad in grads if grad is not None}

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        found = torch.vmap(by_place)(*cotangents)
    return [found.get(place) for place in range(len(inputs))]


def _sum(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None:
        return second
    return first if second is None else first.to_dense() + second


def _cannot_batch(*_: object) -> None:
    raise RuntimeError("a custom function calls backward itself")


@contextmanager
def nested_backward(survey: Survey, stand_in: Callable[[Any, Any, Any], None]) -> Iterator[None]:
    """Call `stand_in(outputs, cotangents, inputs)` for a `.backward()` in a custom function's."""
    with ExitStack() as stack:
        for node in filter(internals.is_opaque, survey.python_functions):
            stack.enter_context(internals.nested_backward_replaced(node, stand_in))
        yield


@contextmanager
def buffers_kept(runs: Callable[[], object]) -> Iterator[None]:
    """Undo what extra forward passes do to modules' buffers. `runs()` is the code that they run."""
    saved: dict[nn.Module, list[tuple[str, Tensor, Tensor]]] = {}
    # Compiled code calls no hooks, so its modules are saved from above, or as that code names them.
    is_blind = internals.has_compiled()

    def save(module: nn.Module) -> None:
        for part in module.modules() if is_blind and module not in saved else [module]:
            if part not in saved:
                saved[part] = [
                    (name, buffer, buffer.detach().clone())
                    for name, buffer in part.named_buffers(recurse=False)
                    if is_writable(buffer)
                ]

    for module in named_by(runs()) if is_blind else ():
        save(module)
    with on_each_call(save):
        try:
            yield
        finally:
            for module, buffers in saved.items():
                for name, buffer, before in buffers:
                    buffer.data.copy_(before)  # .data: the graph may still need this version
                    setattr(module, name, buffer)


def is_writable(buffer: Tensor) -> bool:
    return buffer.layout == torch.strided and buffer.is_contiguous() and not buffer.is_inference()
