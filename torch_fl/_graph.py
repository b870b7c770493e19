"""What an autograd graph holds, as far as it decides how to differentiate it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import get_gradient_edge

_REENTRANT = "CheckpointFunctionBackward"  # hides its parameters from torch.autograd.grad


def nodes(outputs: Sequence[Tensor]) -> Iterator[Any]:
    stack = [get_gradient_edge(output).node for output in outputs if output.requires_grad]
    seen = set(stack)
    while stack:
        node = stack.pop()
        yield node
        for child, _ in node.next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                stack.append(child)


def reaches(output: Tensor, params: Sequence[Tensor]) -> bool:
    ours = set(map(id, params))
    return any(
        id(getattr(node, "variable", None)) in ours or type(node).__name__ == _REENTRANT
        for node in nodes([output])
    )


class Survey:
    def __init__(self, outputs: Sequence[Tensor]) -> None:
        self._nodes = list(nodes(outputs))
        self.kinds = frozenset(type(node).__name__ for node in self._nodes)
        self.reentrant = _REENTRANT in self.kinds
        self.compiled = "CompiledFunctionBackward" in self.kinds
        if "_DDPSinkBackward" in self.kinds and any(map(_is_static_ddp, self._nodes)):
            raise ValueError(
                "DistributedDataParallel(static_graph=True) allows one backward pass a step, and "
                "the constraints' Jacobian needs more. Pass static_graph=False."
            )

    def python_functions(self) -> list[Any]:
        return [node for node in self._nodes if isinstance(node, BackwardCFunction)]

    def leaves(self) -> list[Tensor]:
        return [node.variable for node in self._nodes if hasattr(node, "variable")]

    def tallest_left_factor(self) -> int:
        """The most rows in any constant A of a product A @ w."""
        products = (n for n in self._nodes if type(n).__name__ in ("MvBackward0", "MmBackward0"))
        constant = (n for n in products if n.next_functions[0][0] is None)
        return max((n._input_metadata[0].shape[0] for n in constant), default=0)

    def widest(self) -> int:
        """The most elements in any gradient that a backward pass forms."""
        shapes = (
            meta.shape
            for node in self._nodes
            for meta in node._input_metadata
            if not meta.is_nested_tensor
        )
        return max(map(math.prod, shapes), default=1)


def _is_static_ddp(node: Any) -> bool:
    return hasattr(node, "ddp_weakref") and node.ddp_weakref().static_graph


@contextmanager
def running_statistics_kept() -> Iterator[None]:
    """Undo what extra forward passes, such as a checkpoint's replays, do to norm layers."""
    saved: dict[Tensor, Tensor] = {}

    def save(module: nn.Module, _: Any) -> None:
        if module.training and getattr(module, "track_running_stats", False):
            saved.update({b: b.clone() for b in module.buffers() if b not in saved})

    with nn.modules.module.register_module_forward_pre_hook(save):
        try:
            yield
        finally:
            for buffer, before in saved.items():
                buffer.data.copy_(before)  # .data: the graph may still need this version
