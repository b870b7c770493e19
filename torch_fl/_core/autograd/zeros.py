"""Derivatives at a reading of zero, where autograd's chain rule meets 0 times infinity.

At t = 0, sqrt(D * t) is 0 for every D. Autograd multiplies the root's infinite slope by t and gets
NaN. An exact 0 in the chain means that nothing passes along it, so the right product is 0.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..torch_internals import DispatchMode

_ops = torch.ops.aten
_MATRIX_PRODUCTS = (_ops.mm, _ops.mv, _ops.bmm, _ops.dot)
# Each multiplies a gradient by a slope, in one kernel.
_FUSED = (_ops.sigmoid_backward, _ops.tanh_backward, _ops.softplus_backward)


Derivatives = TypeVar("Derivatives", bound=Tensor | Sequence[Any])


def defined(differentiate: Callable[[], Derivatives]) -> Derivatives:
    """Return `differentiate()`. If that has a NaN, repeat it with 0 times anything equal to 0."""
    derivatives = differentiate()
    parts = [derivatives] if isinstance(derivatives, Tensor) else derivatives
    if not any(isinstance(part, Tensor) and part.sum().isnan() for part in parts):
        return derivatives
    with _ExactZeros():
        return differentiate()


class _ExactZeros(DispatchMode):
    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        family = op.overloadpacket
        if family is _ops.mul:
            return _zeroed(result, (args[0] == 0) | (args[1] == 0))
        if family is _ops.div:
            return _zeroed(result, args[0] == 0)
        if family in _FUSED:
            slope = op(torch.ones_like(args[0]), *args[1:], **kwargs)
            return _zeroed(result, (args[0] == 0) | (slope == 0))
        if family in _MATRIX_PRODUCTS and result.isnan().any():
            return _matrix_product(op, args[0], args[1], result)
        return result


def _zeroed(result: Tensor, has_a_zero: Any) -> Tensor:
    return result.masked_fill(result.isnan() & has_a_zero, 0)


def _matrix_product(multiply: Any, left: Tensor, right: Tensor, plain: Tensor) -> Tensor:
    """Keep the `plain` product only where an inf or a NaN meets a factor other than 0."""

    def meetings(first: Tensor, second: Tensor) -> Tensor:
        return multiply(first.to(plain), second.to(plain))

    spoilt = meetings(~left.isfinite(), right != 0) + meetings(left != 0, ~right.isfinite())
    finite = multiply(left.nan_to_num(0, 0, 0), right.nan_to_num(0, 0, 0))
    return plain.where(spoilt > 0, finite)
