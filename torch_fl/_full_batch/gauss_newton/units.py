"""A unit for each parameter, in which one damping suits them all. Rescaling one changes nothing.

Marquardt's unit gives each column of the Jacobian a length of 1. Alone, it lets a parameter with a
weak effect leap to where it has none. So such a parameter is measured against its own size.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.parameters.space import Space
from torch_fl._core.types import Array, to_host

Bends = Callable[[int, float], bool]  # whether one parameter's effect does so within a distance

_RESTRAINT = 100  # the most on a weak parameter whose effect is straight: it is small by accident
_TRIALS = 10  # of such parameters in a step
_SLACK = 1.0  # digits, by which the layers of an ordinary network differ
_CAUTION = 0.8  # digits of extra damping on a layer with strong columns: too little saturates it
_A_NETWORK = 100  # parameters, from which a model with a weight matrix counts as one


def inverse_units(
    lengths: Array, misfit: float, space: Space, bends: Bends, state: dict[str, Any]
) -> Array:
    """From the columns' lengths and the residuals' norm. It is 0 where nothing bears on it."""
    sizes = np.abs(to_host(space.position()))
    if space.size > _A_NETWORK and any(p.dim() > 1 for p in space.params):
        # The start decides, as training moves layers apart.
        first = _of_a_network(_by_layer(lengths, space), _by_layer(sizes, space))
        return state.get("columns", first)
    state["sizes"] = sizes = np.maximum(sizes, state.get("sizes", 0.0))
    state["longest"] = longest = np.maximum(lengths, state.get("longest", 0.0))
    effect = max(np.quantile(sizes * lengths, 0.5, method="lower"), misfit)
    own = np.divide(effect, sizes, out=np.zeros(space.size), where=sizes > 0)
    most = _RESTRAINT * longest
    for at in np.flatnonzero((own > most) & (most > 0))[:_TRIALS]:
        most[at] = own[at] if bends(at, misfit / most[at]) else most[at]
    return np.clip(own, lengths, most)


def column_lengths(residuals: Tensor, constraints: Tensor) -> Tensor:
    """A parameter that the residuals lack takes its length from the others in its constraints."""
    lengths = residuals.norm(dim=0)
    while (lacking := (lengths == 0) & constraints.any(0)).any():
        rows = (constraints / lengths.where(lengths > 0, torch.inf)).norm(dim=1, keepdim=True)
        found = (constraints[:, lacking] / rows.where(rows > 0, torch.inf)).norm(dim=0)
        if not found.any():  # none is tied to the residuals, so the first sets the unit
            found[0] = 1
        lengths[lacking] = found
    return lengths


def _of_a_network(lengths: Array, sizes: Array) -> Array:
    """Its weights do best in one unit, so a tensor gets another only on clear signs.

    These are columns that are strong as it is small, or weak as it is large, or very strong.
    """
    strength, smallness = _digits_off(lengths), -_digits_off(sizes)
    agreed = np.abs(np.median([strength, smallness, 0 * sizes], axis=0))
    is_off = (agreed > _SLACK) | (strength > 2 * _SLACK)
    return 10 ** (is_off * (strength + _CAUTION * (strength > 0)))


def _digits_off(numbers: Array) -> Array:
    typical = np.median(numbers[numbers > 0]) if numbers.any() else 1.0
    return np.log10(np.where(numbers > 0, numbers / typical, 1))


def _by_layer(numbers: Array, space: Space) -> Array:
    """The root mean square of each tensor's numbers, for each of its entries."""
    parts = np.split(numbers, np.cumsum(space.sizes)[:-1])
    return np.repeat([np.linalg.norm(p) / max(len(p), 1) ** 0.5 for p in parts], space.sizes)
