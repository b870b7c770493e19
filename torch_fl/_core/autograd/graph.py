"""What an autograd graph holds, as far as it decides how to differentiate it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from .. import torch_internals as internals
from ..torch_internals import Node


def nodes(
    outputs: Sequence[Tensor], ends: Callable[[Node], object] | None = None
) -> Iterator[Node]:
    """Each node once. The walk goes no further than the `ends`."""
    stack = [get_gradient_edge(output).node for output in outputs if output.requires_grad]
    seen = set(stack)
    while stack:
        node = stack.pop()
        yield node
        for child, _ in () if ends and ends(node) else node.next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                stack.append(child)


def leaves(outputs: Sequence[Tensor]) -> list[Tensor]:
    return [leaf for leaf in map(internals.leaf, nodes(outputs)) if leaf is not None]


def reaches(output: Tensor, params: Sequence[Tensor]) -> bool:
    """A custom function may hide its parameters, so it gets the benefit of the doubt."""
    ours = set(map(id, params))
    return any(id(internals.leaf(n)) in ours or internals.is_opaque(n) for n in nodes([output]))


class Survey:
    def __init__(self, outputs: Sequence[Tensor], graph: Iterable[Node] | None = None) -> None:
        """Of all that leads to the `outputs`, or of the part of it that `graph` lists."""
        self._nodes = list(graph or nodes(outputs))
        self.kinds = frozenset(map(internals.kind, self._nodes))
        self.python_functions = list(filter(internals.is_python_function, self._nodes))
        self.identity = self.kinds.union(map(internals.identity, self.python_functions))
        self.opaque = any(map(internals.is_opaque, self.python_functions))
        self.reentrant = any(map(internals.is_reentrant_checkpoint, self.python_functions))
        self.compiled = any(map(internals.is_compiled, self.python_functions))
        if any(map(internals.is_static_ddp, self.python_functions)):
            raise ValueError(
                "DistributedDataParallel(static_graph=True) allows one backward pass a step, and "
                "the constraints' Jacobian needs more. Pass static_graph=False."
            )

    def leaves(self) -> list[Tensor]:
        return [leaf for leaf in map(internals.leaf, self._nodes) if leaf is not None]

    def runs_foreign_code(self) -> bool:
        """Whether a backward pass runs more than torch's own formulas, as far as can be seen."""
        return bool(self.python_functions) or any(map(internals.unpack_hooks, self._nodes))

    def has_selective_checkpoint(self) -> bool:
        hooks = (hook for node in self._nodes for hook in internals.unpack_hooks(node))
        return any(map(internals.is_selective, hooks))

    def replays(self) -> list[object]:
        """What a backward pass may run forward again."""
        hooks = {hook for node in self._nodes for hook in internals.unpack_hooks(node)}
        held = [vars(node) for node in self.python_functions if internals.is_opaque(node)]
        return [*held, *map(internals.recomputation, hooks)]

    def tallest_left_factor(self) -> int:
        """The most rows in any constant A of a product A @ w."""
        products = filter(internals.is_product_with_a_constant, self._nodes)
        return max((internals.incoming(node)[0][0][0] for node in products), default=0)

    def widest(self) -> int:
        """The most elements in any gradient that a backward pass forms."""
        return max((math.prod(shape) for shape, _ in self._gradients), default=1)

    def coarsest_eps(self) -> float:
        """The rounding of the least precise dtype, which autocast hides from the outputs."""
        dtypes = {dtype for _, dtype in self._gradients if dtype.is_floating_point}
        return max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)

    @cached_property
    def _gradients(self) -> list[tuple[Sequence[int], torch.dtype]]:
        return [gradient for node in self._nodes for gradient in internals.incoming(node)]
