"""Refuses n values that met n others in an n x n table, as a model does a column of data.

Such tables are also made on purpose, for kernels and distances. So one counts as a mistake only if
it reaches the result as a misfit would: scaled, reshaped, put through a loss, or summed whole.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..torch_internals import Node, incoming, is_a_square, operation
from .graph import Survey, nodes

Shape = tuple[int, ...]

_SUMS = {"Add", "Sub", "Rsub"}
_PAIRING = _SUMS | {"Mul", "Div"}
_RESHAPING = {"View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Clone", "ToCopy"}
_REARRANGING = _RESHAPING | {"Cat", "Stack", "T", "Transpose", "Permute", "ViewAsReal"}
_LOSS_TERMS = {"Neg", "Abs", "Log", "Log1P", "Sqrt", "Relu", "ClampMin", "Softplus", "LogSigmoid"}
_TOTALS = {"Sum", "Mean", "LinalgVectorNorm", "Dot"}


class _Operands(NamedTuple):
    shapes: tuple[Shape, Shape]
    have_graphs: tuple[bool, bool]
    is_one_tensor: bool


def refuse_crossed(
    evaluate: Callable[[], Mapping[str, Tensor]], first: Mapping[str, Tensor]
) -> None:
    """`evaluate` computes the named tensors anew, and `first` is what it gave before."""
    graph = list(nodes(list(first.values())))
    has_a_table = any(_is_square(shape) for node in graph for shape, _ in incoming(node))
    if not has_a_table or Survey([], graph).compiled:
        return
    # A graph does not record the shapes of constants, so watch one evaluation.
    with _Watch() as watch:
        results = evaluate()
    for name, result in results.items():
        shapes = _first_crossing(result.grad_fn, watch.operands)
        if shapes is not None:
            raise _refusal(name, *shapes)


def refuse_outer_difference(residuals: Tensor) -> None:
    """Find the commonest such mistake from the values, where no evaluation can be watched."""
    node: Node = residuals.grad_fn
    while operation(node) in _RESHAPING | {"Mul", "Div", "Neg"} and len(_children(node)) == 1:
        node = _children(node)[0]
    if operation(node) not in _SUMS or len(_children(node)) != 1:
        return
    model = _shape(_children(node)[0])
    count = math.prod(model)
    if count == 1 or _shape(node) != (count, count) or residuals.numel() != count**2:
        return
    is_a_column = model == (count, 1)
    table = residuals.detach().reshape(count, count)
    table = table.T if is_a_column else table
    # The model cancels between rows. Data with a value for each cell would leave uneven steps.
    steps = table - table[:1]
    rounding = 16 * torch.finfo(table.dtype).eps * table.abs().max()
    is_even = (steps - steps[:, :1]).abs().max() <= rounding
    if is_even and steps.abs().max() > rounding:
        raise _refusal("the residuals", model, (count,) if is_a_column else (count, 1))


def _refusal(name: str, first: Shape, second: Shape) -> ValueError:
    table = tuple(torch.broadcast_shapes(first, second))
    return ValueError(
        f"In {name}, shapes {first} and {second} broadcast to {table}, which pairs each entry of "
        "one with every entry of the other. Give both the same shape, as with .flatten(). If you "
        "do mean all pairs, pass both through torch.broadcast_tensors first."
    )


class _Watch(TorchFunctionMode):
    """Notes the operands of each operation that pairs the entries of two tensors."""

    def __init__(self) -> None:
        super().__init__()
        self.operands: dict[Node, _Operands] = {}

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if len(args) < 2 or not isinstance(result, Tensor):
            return result
        is_a_loss = getattr(function, "__name__", "").endswith("_loss")
        if not is_a_loss and operation(result.grad_fn) not in _PAIRING:
            return result
        first, second = args[:2]
        if all(isinstance(each, (Tensor, np.ndarray)) for each in (first, second)):
            operands = _Operands(
                shapes=(tuple(first.shape), tuple(second.shape)),
                have_graphs=(_has_a_graph(first), _has_a_graph(second)),
                is_one_tensor=first is second,
            )
            self.operands.setdefault(result.grad_fn, operands)
        return result


def _first_crossing(root: Node, watched: dict[Node, _Operands]) -> tuple[Shape, Shape] | None:
    # Each node comes with whether data are added to it on the way to the root.
    stack = [] if root is None else [(root, False)]
    seen = set()
    while stack:
        place = stack.pop()
        if place in seen:
            continue
        seen.add(place)
        node, meets_data = place
        operands = watched.get(node)
        if operands is not None:
            has_data = not all(operands.have_graphs)
            # With no data, it is a table of the variables' own pairs, which is surely meant.
            if (has_data or meets_data) and _cross(*operands.shapes):
                return operands.shapes
            is_vector = min(map(math.prod, operands.shapes)) > 1
            meets_data = meets_data or (has_data and is_vector and operation(node) in _SUMS)
        if _passes_a_table_on(node, operands):
            stack.extend((child, meets_data) for child in _children(node))
    return None


def _passes_a_table_on(node: Node, operands: _Operands | None) -> bool:
    if operands is not None:
        # A second table, of weights or of data, shows that the first was meant.
        return operands.is_one_tensor or not all(map(_is_square, operands.shapes))
    if operation(node) in _PAIRING | _REARRANGING | _LOSS_TERMS or is_a_square(node):
        return True
    if operation(node) in _TOTALS:
        return _is_scalar(node)
    return all(map(_is_scalar, _children(node)))


def _cross(first: Shape, second: Shape) -> bool:
    """Whether each is repeated along an axis of the other, and these axes have one length."""
    rank = max(len(first), len(second))
    padded = [(1,) * (rank - len(shape)) + shape for shape in (first, second)]
    axes = list(zip(*padded, strict=True))
    only_in_first = {a for a, b in axes if a > 1 and b == 1}
    only_in_second = {b for a, b in axes if b > 1 and a == 1}
    return bool(only_in_first & only_in_second)


def _is_square(shape: Sequence[int]) -> bool:
    lengths = [length for length in shape if length > 1]
    return len(set(lengths)) < len(lengths)


def _is_scalar(node: Node) -> bool:
    return all(math.prod(shape) == 1 for shape, _ in incoming(node))


def _shape(node: Node) -> Shape:
    """Return the shape of the node's first output."""
    shape, _ = incoming(node)[0]
    return tuple(shape)


def _children(node: Node) -> list[Node]:
    return [child for child, _ in node.next_functions if child is not None]


def _has_a_graph(operand: Any) -> bool:
    return isinstance(operand, Tensor) and operand.requires_grad
