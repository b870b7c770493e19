"""The arguments of one `backward` call, checked and flattened."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._torch_internals import is_sharded
from .._types import Array, Mask, NonFiniteError
from .constraint import Constraint, Constraints, named
from .layout import Block, Layout, layout_of


@dataclass
class Evaluation:
    loss: Tensor
    sources: list[Tensor]  # a tensor for each block, with an element for each of its rows
    layout: Layout
    objective: float
    values: Array  # the measured ones where given; 0 where unobserved
    observed: Mask
    gains: Array  # NaN where the optimizer's applies
    share: Array  # each entry's weight in this process's gradient: 0 where it is unobserved

    def lagrangian(
        self, multipliers: Array, scale: float = 1.0
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Outputs and cotangents whose backward pass gives `scale` times ∇f + Jᵀλ."""
        weights = torch.from_numpy(self.layout.to_rows(multipliers * self.share) * scale)
        outputs = [self.loss if scale == 1 else self.loss * scale]
        cotangents = [torch.ones_like(self.loss)]
        for source, at in zip(self.sources, self.layout.rows, strict=True):
            if source.requires_grad:
                outputs.append(source)
                cotangents.append(weights[at].to(source).view(source.shape))
        return outputs, cotangents

    def row_share(self) -> Array:
        """The weight of each row in this process's Jacobian."""
        mix = self.layout.mix
        if mix is None:
            return self.share
        return ((mix != 0) * self.share[:, None]).max(0, initial=0)

    def is_finite(self) -> bool:
        return math.isfinite(self.objective) and bool(np.isfinite(self.values).all())

    def check_finite(self) -> None:
        finite = np.isfinite(self.values)
        if not finite.all():
            raise NonFiniteError(f"the value of {self.layout.describe(~finite)}")
        if not math.isfinite(self.objective):
            raise NonFiniteError("the value of the loss")


def evaluate(loss: Tensor, ineq: Constraints, eq: Constraints) -> Evaluation:
    loss = _checked_loss(loss)
    constraints = [
        (name, constraint, equality)
        for given, kind, equality in ((ineq, "ineq", False), (eq, "eq", True))
        if given is not None
        for name, constraint in named(given, kind)
    ]
    blocks, sources, numbers = [], [], [loss.detach().reshape(1)]
    for name, constraint, equality in constraints:
        value = _whole(constraint.value)
        matrix, source = constraint._factors or (None, value)
        frozen = None if matrix is None else to_host(matrix).tobytes()
        blocks.append(Block(name, tuple(value.shape), equality, source.numel(), frozen))
        sources.append(source)
        numbers.append(value.detach().reshape(-1).to(loss.device))
    layout = layout_of(tuple(blocks))
    if len(set(layout.names)) < len(blocks):
        twice = next(name for name in layout.names if layout.names.count(name) > 1)
        raise ValueError(f"The constraint name {twice!r} is used twice. Give each its own name.")

    host = to_host(torch.cat(numbers))
    values, observed, gains = host[1:], np.ones(layout.size, bool), np.full(layout.size, np.nan)
    for (name, constraint, _), at in zip(constraints, layout.entries, strict=True):
        _apply_options(name, constraint, values[at], observed[at], gains[at])
    values[~observed] = 0
    return Evaluation(
        loss, sources, layout, float(host[0]), values, observed, gains, observed.astype(float)
    )


def to_host(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def _whole(tensor: Tensor) -> Tensor:
    """A value computed from sharded parameters is itself sharded, until gathered."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor  # type: ignore[attr-defined]


def _checked_loss(loss: object) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(f"The loss is a {type(loss).__name__}. Pass the tensor, without .item().")
    if loss.numel() != 1:
        raise ValueError(
            f"The loss must be a scalar, but has shape {tuple(loss.shape)}. Reduce it, for "
            "instance with .mean()."
        )
    if not loss.requires_grad:
        raise ValueError(
            "The loss has no gradient. Compute it from the parameters with torch operations, "
            "outside torch.no_grad(). To meet constraints with no objective, use 0 * x.sum()."
        )
    return _whole(loss)


def _apply_options(
    name: str, constraint: Constraint, values: Array, observed: Mask, gains: Array
) -> None:
    value = constraint.value
    if constraint.observed is not None:
        observed[:] = _spread(constraint.observed, value.shape, name, "observed") != 0
    if constraint.gain is not None:
        gains[:] = _spread(constraint.gain, value.shape, name, "gain")
        if not ((gains > 0) & (gains <= 1)).all():
            raise ValueError(
                f"The gain of constraint {name!r} must be in (0, 1]: it is the share of a "
                "violation that one step removes."
            )
    if constraint.measured is not None:
        measured = _spread(constraint.measured, value.shape, name, "measured", broadcast=False)
        values[:] = np.where(np.isfinite(values), measured, values)  # a NaN surrogate is a fault
    if value.is_complex():
        raise TypeError(f"Constraint {name!r} is complex. Pass torch.view_as_real(value).")
    if not value.requires_grad and observed.any():
        raise ValueError(
            f"Constraint {name!r} has no gradient: it is detached, or made by a hard threshold. "
            "Pass Constraint(smooth_surrogate, measured=hard_value)."
        )


def _spread(
    option: Any, shape: tuple[int, ...], name: str, what: str, broadcast: bool = True
) -> Array:
    array = to_host(option) if isinstance(option, Tensor) else np.asarray(option, dtype=float)
    if array.shape == shape or array.size == math.prod(shape) == 1:
        return array.ravel()
    ends = zip(array.shape[::-1], shape[::-1], strict=False)
    if broadcast and array.ndim <= len(shape) and all(a in (1, b) for a, b in ends):
        return np.broadcast_to(array, shape).ravel()
    raise ValueError(
        f"Constraint {name!r} has shape {tuple(shape)}, but its {what}= has shape {array.shape}. "
        "Give both the same shape."
    )
