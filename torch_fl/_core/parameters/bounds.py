"""Reads `bounds=`, in this package's form `(lower, upper)` and in SciPy's."""

import math
from numbers import Real
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from ..torch_internals import is_sharded

Box = tuple[Tensor, Tensor]


def checked_bounds(bounds: Any, params: list[Tensor]) -> Box:
    """Return two float64 tensors on the CPU that broadcast to each parameter."""
    if isinstance(bounds, scipy.optimize.Bounds):
        return _from_sides(_shaped(bounds.lb, params), _shaped(bounds.ub, params), params)
    readings: dict[str, Box] = {}
    errors: list[ValueError] = []
    for name, sides in _readings(bounds, params).items():
        try:
            readings[name] = _from_sides(*sides, params)
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0] if errors else ValueError(_FORMS)
    if len(readings) == 2:
        return _unambiguous(bounds, readings)
    (box,) = readings.values()
    return box


_SIDES = "(lower, upper)"
_PAIRS = "a (min, max) for each variable"
_FORMS = (
    "bounds must be (lower, upper), each a number, a tensor or None; or, for one tensor, SciPy's "
    "list with a (min, max) for each element; or a scipy.optimize.Bounds."
)


def _unambiguous(bounds: Any, readings: dict[str, Box]) -> Box:
    """Return the one meaning of two pairs of numbers on two variables, or refuse them."""
    sides = readings[_SIDES]
    pairs = readings[_PAIRS]
    if all(a.flatten().equal(b.flatten()) for a, b in zip(sides, pairs, strict=True)):
        return sides
    # A customary form keeps its meaning where the other one would hold a variable fixed.
    if _is_a(list, bounds, of=tuple) and _fixes_a_variable(sides):
        return pairs
    is_like_sides = _is_a(tuple, bounds, of=list) or _is_a((tuple, list), bounds, of=np.ndarray)
    if is_like_sides and _fixes_a_variable(pairs):
        return sides
    if _is_a(tuple, bounds, of=np.ndarray) and not _fixes_a_variable(sides):
        return sides
    raise ValueError(
        f"With two variables, bounds={bounds!r} is ambiguous. If it is {_PAIRS}, pass "
        f"{_as_code(pairs)}. If it is {_SIDES}, pass {_as_code(sides)}."
    )


def _is_a(kind: type | tuple[type, ...], bounds: Any, of: type) -> bool:
    items_fit = all(isinstance(item, of) for item in bounds)
    return items_fit and isinstance(bounds, kind)


def _fixes_a_variable(box: Box) -> bool:
    lower, upper = box
    return bool((lower == upper).any())


def _readings(bounds: Any, params: list[Tensor]) -> dict[str, tuple[Any, Any]]:
    """Return each meaning that the form allows, as its two sides."""
    if isinstance(bounds, (np.ndarray, Tensor)) and bounds.ndim == 2:
        bounds = bounds.tolist()
    if not isinstance(bounds, (tuple, list)):
        return {}
    readings = {_SIDES: (bounds[0], bounds[1])} if len(bounds) == 2 else {}
    fits = len(params) == 1 and len(bounds) in (1, params[0].numel())
    are_pairs = all(map(_is_pair, bounds))
    if are_pairs and readings and not fits and list(bounds[0]) == list(bounds[1]):
        raise ValueError(
            f"As {_SIDES}, bounds={bounds!r} would hold every variable fixed. As SciPy's pairs, "
            "it needs a (min, max) for each element of one tensor. For one range, pass (min, max)."
        )
    if fits and are_pairs:
        lower = [-math.inf if low is None else float(low) for low, _ in bounds]
        upper = [math.inf if high is None else float(high) for _, high in bounds]
        readings[_PAIRS] = (_shaped(lower, params), _shaped(upper, params))
    return readings


def _is_pair(pair: Any) -> bool:
    def is_end(end: Any) -> bool:
        return end is None or isinstance(end, Real) or getattr(end, "shape", None) == ()

    is_an_array = isinstance(pair, np.ndarray) and pair.ndim == 1
    is_a_sequence = is_an_array or isinstance(pair, (tuple, list))
    return is_a_sequence and len(pair) == 2 and all(map(is_end, pair))


def _shaped(flat: Any, params: list[Tensor]) -> Tensor:
    side = torch.from_numpy(np.array(flat, float))
    if side.numel() == 1:
        return side.reshape(())
    return side.reshape(params[0].shape) if params and side.numel() == params[0].numel() else side


def _from_sides(lower: Any, upper: Any, params: list[Tensor]) -> Box:
    try:
        lower = _on_the_cpu(-math.inf if lower is None else lower)
        upper = _on_the_cpu(math.inf if upper is None else upper)
    except (TypeError, RuntimeError):
        raise ValueError(_FORMS) from None
    for p in params:
        try:
            lower.expand(p.shape), upper.expand(p.shape)
        except RuntimeError:
            raise ValueError(
                f"bounds of shapes {tuple(lower.shape)} and {tuple(upper.shape)} do not broadcast "
                f"to a parameter of shape {tuple(p.shape)}. Give it a group of its own."
            ) from None
        if is_sharded(p) and lower.numel() + upper.numel() > 2:
            raise ValueError("Sharded parameters take only numbers as bounds, not tensors.")
        if p.is_complex():
            raise ValueError("Complex parameters take no bounds. Give them a group of their own.")
    if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        raise ValueError(
            "bounds must have lower <= upper everywhere, with room for a finite value."
        )
    return lower, upper


def _on_the_cpu(side: Any) -> Tensor:
    if isinstance(side, Tensor):
        side = side.detach().cpu()
    return torch.as_tensor(side, dtype=torch.float64, device="cpu").clone()


def _as_code(box: Box) -> str:
    lower, upper = box
    return f"scipy.optimize.Bounds({lower.tolist()}, {upper.tolist()})"
