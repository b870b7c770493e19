"""A function of a model at each of many points, which remembers how it was computed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.func import grad, jacrev, vmap

from torch_fl._core.parameters.space import Space
from torch_fl._core.torch_internals import Node, lending, never_compiled

Function = Callable[[Any, Tensor], Tensor | Sequence[Tensor]]

_KEY = "torch_fl.pointwise"
_CHUNK_ELEMENTS = 2**19  # of the Jacobian at a time, which keeps the work in the cache


@never_compiled
def pointwise(function: Function, model: nn.Module, points: Tensor) -> Tensor:
    """`function(u, x)` for each row x of `points`, stacked, where u is the model.

    The result is an ordinary tensor with a graph. But `FLGaussNewton` gets each row of its Jacobian
    from one point's backward pass, also after further operations such as `torch.cat`.

    Args:
        function: returns a tensor of any shape, or a tuple of them, which are flattened and joined.
            It runs under `torch.func.vmap`, so it takes derivatives with `torch.func`, and has no
            `.item()`, randomness or `if` on values. It may use a few parameters beside the model's.
        model: takes one point, with no batch dimension. Put several networks into one module.
        points: has a row for each point. Columns may also hold data, such as a measured value.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"pointwise needs an nn.Module as its model, not a {type(model).__name__}.")
    if not isinstance(points, Tensor) or not points.dim() or not len(points):
        raise ValueError("pointwise needs its points as a tensor with at least one row.")
    one_point = _OnePoint(function, model)
    params = {name: p for name, p in model.named_parameters() if p.requires_grad}
    # Through these the graph tells the model's own use of a parameter from any other use.
    aliases = {name: p.view_as(p) for name, p in params.items()}
    try:
        values = vmap(lambda x: one_point(aliases, x))(points)
    except RuntimeError as error:
        error.add_note(
            "pointwise runs its function on one point, under torch.func.vmap. Take derivatives "
            "with torch.func.grad or jacrev, use torch.where for an if, and call model.eval()."
        )
        raise
    result = values.clone()
    node = cast(Node, result.grad_fn)
    if node is not None:
        entrances = {alias.grad_fn for alias in aliases.values()}
        call = Call(one_point, params, entrances, points.detach().clone(), values)
        node.metadata[_KEY] = call
    return result


@dataclass
class _OnePoint:
    function: Function
    model: nn.Module

    def __call__(self, params: dict[str, Tensor], x: Tensor) -> Tensor:
        """Return the function's value at x, with `params` in place of the model's parameters."""
        with lending(self.model, params):
            value = self.function(self.model, x)
        parts: Sequence[Any] = value if isinstance(value, (tuple, list)) else [value]
        if not parts or not all(isinstance(part, Tensor) for part in parts):
            raise TypeError("pointwise's function must return a tensor, or a tuple of tensors.")
        if isinstance(value, Tensor):
            return value
        return torch.cat([part.reshape(-1) for part in parts])


@dataclass
class Call:
    one_point: _OnePoint
    params: dict[str, nn.Parameter]
    entrances: set[Node]  # by which the model's parameters enter the graph
    points: Tensor
    values: Tensor

    @staticmethod
    def at(node: Node) -> Call | None:
        return node.metadata.get(_KEY)

    @torch.no_grad()
    def jacobian(self, space: Space) -> Tensor | None:
        """Return the Jacobian of `values` through the model's parameters alone.

        Return None if the function no longer gives `values`.
        """
        rows = space.no_rows.new_zeros(self.values.numel(), space.size)
        by_point = rows.view(len(self.points), -1, space.size)
        blocks = by_point.split(space.sizes, 2)
        columns = {id(p): block for p, block in zip(space.params, blocks, strict=True)}
        params = {name: p.detach() for name, p in self.params.items() if id(p) in columns}
        if not params:
            return rows
        is_scalar = by_point.shape[1] == 1

        def twice(params: dict[str, Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
            value = self.one_point(params, x).reshape(() if is_scalar else -1)
            return value, value

        differentiate = grad if is_scalar else jacrev
        derivative = vmap(differentiate(twice, has_aux=True), in_dims=(None, 0))
        chunk = max(1, _CHUNK_ELEMENTS // by_point[0].numel())
        recomputed = []
        for start in range(0, len(self.points), chunk):
            span = slice(start, start + chunk)
            slopes, values = derivative(params, self.points[span])
            recomputed.append(values)
            for name, slope in slopes.items():
                param = self.params[name]
                target = columns[id(param)][span]
                target.copy_(slope.reshape(target.shape))
        return rows if self._agrees(torch.cat(recomputed), rows, space) else None

    def _agrees(self, recomputed: Tensor, rows: Tensor, space: Space) -> bool:
        """Whether the recomputed values equal `values`, up to rounding."""
        values = self.values.flatten()
        gap = (recomputed.flatten() - values).abs().max()
        tolerance = torch.finfo(values.dtype).eps ** 0.5
        if gap <= tolerance * values.abs().max():
            return True
        # Residuals are small differences, so rounding is judged by the terms behind them.
        term_sizes = rows.abs() @ space.position().abs()
        return bool(gap <= tolerance * term_sizes.max())
