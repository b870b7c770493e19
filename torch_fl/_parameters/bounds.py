"""Reads `bounds=`, in this package's form `(lower, upper)` and in SciPy's."""

import math
from numbers import Real
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from .._torch_internals import is_sharded
from .._warnings import warn

Box = tuple[Tensor, Tensor]


def checked_bounds(bounds: Any, params: list[Tensor]) -> Box:
    """Two float64 tensors that broadcast to each parameter."""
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
    (name, box), *others = readings.items()
    for other_name, other in others:
        if not all(map(torch.equal, box, other)):
            warn(
                f"With two variables, bounds={bounds!r} is ambiguous. It is read as {name}, with "
                f"{_describe(box)}, and not as {other_name}, with {_describe(other)}. To say which "
                "you mean, pass scipy.optimize.Bounds(lower, upper).",
                UserWarning,
            )
    return box


_FORMS = (
    "bounds must be (lower, upper), each a number, a tensor or None; or, for one tensor, SciPy's "
    "list with a (min, max) for each element; or a scipy.optimize.Bounds."
)


def _readings(bounds: Any, params: list[Tensor]) -> dict[str, tuple[Any, Any]]:
    """Each meaning that the form allows, as its two sides. The likelier one comes first."""
    if not isinstance(bounds, (tuple, list, np.ndarray, Tensor)) or getattr(bounds, "ndim", 2) != 2:
        return {}
    is_sequence = isinstance(bounds, (tuple, list))
    ours = {"(lower, upper)": tuple(bounds)} if is_sequence and len(bounds) == 2 else {}
    pairs = bounds if isinstance(bounds, (tuple, list)) else bounds.tolist()
    fits = len(params) == 1 and len(pairs) in (1, params[0].numel())
    # Two arrays are the sides. More than two can only be pairs.
    kinds = (tuple, list) if ours else (tuple, list, np.ndarray)
    if not (fits and all(_is_pair(pair, kinds) for pair in pairs)):
        return ours
    lower, upper = (
        _shaped([missing if end is None else float(end) for end in ends], params)
        for ends, missing in zip(zip(*pairs, strict=True), (-math.inf, math.inf), strict=True)
    )
    scipys = {"SciPy's (min, max) for each variable": (lower, upper)}
    is_scipys = isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds)
    return scipys | ours if is_scipys else ours | scipys


def _is_pair(pair: Any, kinds: tuple[type, ...]) -> bool:
    def is_end(end: Any) -> bool:
        return end is None or isinstance(end, Real) or getattr(end, "shape", None) == ()

    return isinstance(pair, kinds) and len(pair) == 2 and all(map(is_end, pair))  # type: ignore[arg-type, call-overload]


def _shaped(flat: Any, params: list[Tensor]) -> Tensor:
    side = torch.tensor(np.asarray(flat, float))
    if side.numel() == 1:
        return side.reshape(())
    return side.reshape(params[0].shape) if params and side.numel() == params[0].numel() else side


def _from_sides(lower: Any, upper: Any, params: list[Tensor]) -> Box:
    try:
        lower, upper = (
            torch.as_tensor(missing if side is None else side, dtype=torch.float64).detach().clone()
            for side, missing in ((lower, -math.inf), (upper, math.inf))
        )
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


def _describe(box: Box) -> str:
    return f"lower = {box[0].tolist()} and upper = {box[1].tolist()}"
