"""A unit for each parameter, in which one damping suits them all. Rescaling one changes nothing.

Marquardt's unit gives each column of the Jacobian a length of 1. Alone, it lets a parameter with a
weak effect leap to where it has none. So such a parameter is measured against its own size.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.devices import to_host
from torch_fl._core.parameters.space import Space
from torch_fl._core.types import Array

Bends = Callable[[int, float], bool]  # whether one parameter's effect does so within a distance

_RESTRAINT = 100  # the most on a weak parameter whose effect is straight: it is small by accident
_TRIALS = 10  # of such parameters in a step
_SLACK = 1.0  # digits, by which the layers of an ordinary network differ
_CAUTION = 0.8  # digits of extra damping on a layer with strong columns: too little saturates it
_A_NETWORK = 100  # parameters, from which a model with a weight matrix counts as one


def inverse_units(
    lengths: Array, misfit: float, space: Space, bends: Bends, state: dict[str, Any]
) -> Array:
    """Return 1 over each parameter's unit, or 0 where nothing bears on the parameter.

    `lengths` are those of the Jacobian's columns, and `misfit` is the residuals' norm.
    """
    sizes = np.abs(to_host(space.position()))
    is_network = space.size > _A_NETWORK and any(p.dim() > 1 for p in space.params)
    if is_network:
        # The start decides, as training moves layers apart.
        first = _of_a_network(_by_layer(lengths, space), _by_layer(sizes, space))
        return state.get("columns", first)
    sizes = np.maximum(sizes, state.get("sizes", 0.0))
    longest = np.maximum(lengths, state.get("longest", 0.0))
    state["sizes"] = sizes
    state["longest"] = longest
    median_effect = np.quantile(sizes * lengths, 0.5, method="lower")
    effect = max(median_effect, misfit)
    by_size = np.divide(effect, sizes, out=np.zeros(space.size), where=sizes > 0)
    ceilings = _RESTRAINT * longest
    is_capped = (by_size > ceilings) & (ceilings > 0)
    for at in np.flatnonzero(is_capped)[:_TRIALS]:
        if bends(at, misfit / ceilings[at]):
            ceilings[at] = by_size[at]
    return np.clip(by_size, lengths, ceilings)


def column_lengths(residuals: Tensor, constraints: Tensor) -> Tensor:
    """Return the length of each column of the residuals' Jacobian.

    A parameter that the residuals lack takes its length from the others in its constraints.
    """
    lengths = residuals.norm(dim=0)
    is_constrained = constraints.any(0)
    while True:
        lacking = (lengths == 0) & is_constrained
        if not lacking.any():
            return lengths
        column_divisors = lengths.where(lengths > 0, torch.inf)
        row_norms = (constraints / column_divisors).norm(dim=1, keepdim=True)
        row_divisors = row_norms.where(row_norms > 0, torch.inf)
        found = (constraints[:, lacking] / row_divisors).norm(dim=0)
        if not found.any():  # none is tied to the residuals, so the first sets the unit
            found[0] = 1
        lengths[lacking] = found


def _of_a_network(lengths: Array, sizes: Array) -> Array:
    """Return the inverse units of a network's parameters.

    Its weights do best in one unit, so a tensor gets another only on clear signs. These are
    columns that are strong as it is small, or weak as it is large, or very strong.
    """
    strength = _digits_off(lengths)
    smallness = -_digits_off(sizes)
    agreed = np.abs(np.median([strength, smallness, 0 * sizes], axis=0))
    is_off = (agreed > _SLACK) | (strength > 2 * _SLACK)
    digits = strength + _CAUTION * (strength > 0)
    return 10 ** (is_off * digits)


def _digits_off(numbers: Array) -> Array:
    """Return log10 of each positive number over their median, and 0 for the others."""
    typical = np.median(numbers[numbers > 0]) if numbers.any() else 1.0
    ratios = np.where(numbers > 0, numbers / typical, 1)
    return np.log10(ratios)


def _by_layer(numbers: Array, space: Space) -> Array:
    """Return the root mean square of each tensor's numbers, for each of its entries."""
    parts = np.split(numbers, np.cumsum(space.sizes)[:-1])
    rms = [np.linalg.norm(part) / max(len(part), 1) ** 0.5 for part in parts]
    return np.repeat(rms, space.sizes)
