"""Compares autograd's derivatives with differences of the values.

That finds every way to leave autograd, and allows a `float(x)` that only serves a log or a branch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.autograd.graph import Survey
from torch_fl._core.devices import to_host
from torch_fl._core.types import Array

from .foreign import STAY_IN_TORCH
from .problem import Problem
from .reading import Reading
from .units import scatter

_MOST_GROUPS = 16  # of variables, that are tried one after another
_STEP_FACTORS = [8.0**power for power in range(2, -4, -1)]
_AGREEING = 3  # steps in a row that must show one error. Noise and jumps do not
_TOLERANCE = 1e-3  # of a slope, which lets in those of an iterative solver


class _Change(NamedTuple):
    """Of a weighted sum of the outputs, over one short move."""

    error: float  # by which autograd's slopes at both ends mispredict it
    size: float  # of the terms in that prediction
    bend: float  # by which the two slopes differ
    rounding: float


class _Comparison:
    """Holds autograd's slopes of one weighted sum against its values."""

    def __init__(self, here: Reading, weights: Array, eps: float) -> None:
        self._here = here
        self._weights = weights
        self._gradient = here.gradient(weights)
        with np.errstate(all="ignore"):
            of_values = np.abs(weights) @ np.abs(here.values)
            of_x = np.abs(self._gradient) @ _flat(here.x.abs())
        self._rounding = 10 * eps * float(of_values + of_x)

    def to(self, there: Reading) -> _Change:
        move = _flat(there.x) - _flat(self._here.x)
        with np.errstate(all="ignore"):  # a slope that is not finite proves nothing
            before = self._gradient * move
            after = there.gradient(self._weights) * move
            found = self._weights @ (there.values - self._here.values)
            error = found - (before + after).sum() / 2
            bend = abs((after - before).sum())
        # Values that do not move at all are rounded too coarsely to show a slope.
        return _Change(error if found else 0.0, np.abs(before).sum(), bend, self._rounding)


def check_slopes(problem: Problem, here: Reading, is_thorough: bool) -> None:
    """Raise if a derivative is wrong. A thorough check moves each variable on its own."""
    if not here.outputs or not np.isfinite(here.values).all():
        return
    eps = max(problem.eps, Survey(list(here.outputs.values())).coarsest_eps())
    step = eps ** (1 / 3)
    rng = np.random.default_rng(0)
    signs = torch.from_numpy(scatter(rng, here.x.shape)).to(here.x)
    move = step * problem.sizes(here.x) * signs
    there = _beside(problem, here, move)
    if there is None:
        return
    for name, weights in _weighted_sums(problem, here, there, rng):
        comparison = _Comparison(here, weights, eps)
        change = comparison.to(there)
        # One move clears a smooth function. Kinks and noise need the closer look that follows.
        allowed = step * (change.size + change.bend) + change.rounding
        if abs(change.error) <= allowed and not is_thorough:
            continue
        for group in torch.arange(move.numel(), device="cpu").chunk(_MOST_GROUPS):
            part = torch.zeros_like(move)
            part.view(-1)[group] = move.flatten()[group]
            if _is_wrong_along(problem, here, comparison, part):
                raise _refusal(name, group)


def _weighted_sums(
    problem: Problem, here: Reading, there: Reading, rng: np.random.Generator
) -> Iterator[tuple[str, Array]]:
    """Yield weights that pick the objective, and then weights that pick the constraints."""
    count = here.outputs[problem.name].numel() if problem.name in here.outputs else 0
    is_main = np.arange(len(here.values)) < count
    weights = scatter(rng, len(here.values))
    if is_main.any():
        yield problem.name, weights * is_main
    # Each constraint has its own unit.
    changes = np.abs(there.values - here.values) * ~is_main
    if changes.any():
        changes /= changes.max()
        yield "the constraints", np.divide(weights, changes, 0 * weights, where=changes > 1e-30)


def _is_wrong_along(problem: Problem, here: Reading, comparison: _Comparison, move: Tensor) -> bool:
    """A wrong slope gives an error in proportion to the step."""
    rates: list[float] = []
    for factor in _STEP_FACTORS:
        there = _beside(problem, here, factor * move)
        if there is None:
            rates = []
            continue
        change = comparison.to(there)
        allowed = _TOLERANCE * change.size + change.rounding
        if abs(change.error) + change.bend <= allowed:
            return False
        # Across a kink, the change is anywhere between what the two slopes predict.
        if not abs(change.error) > allowed + change.bend:
            rates = []
            continue
        distance = float((there.x - here.x).flatten() @ move.flatten().sign())
        rates.append(change.error / distance)
        recent = rates[-_AGREEING:]
        if len(recent) == _AGREEING and np.ptp(recent) < 0.25 * abs(recent[-1]):
            return True
    return False


def _beside(problem: Problem, here: Reading, move: Tensor) -> Reading | None:
    """Return the reading after this move, mirrored at the bounds, if the functions have one."""
    fits = problem.inside(here.x + move) == here.x + move
    try:
        there = Reading(problem, problem.inside(here.x + move.where(fits, -move)))
    except Exception:  # the point is our choice, and may be outside the functions' domain
        return None
    is_comparable = there.values.shape == here.values.shape and np.isfinite(there.values).all()
    return there if is_comparable else None


def _refusal(name: str, group: Tensor) -> ValueError:
    first = int(group[0])
    entries = f"entry {first}" if len(group) == 1 else f"entries {first} to {int(group[-1])}"
    return ValueError(
        f"Autograd's derivative of {name} does not match how the values change with {entries} of "
        "x. Some part leaves autograd, as math.sqrt(x[0]), float(), .item(), .detach() and "
        f"torch.tensor([x[0], ...]) do, or a custom backward is wrong. {STAY_IN_TORCH}"
    )


def _flat(tensor: Tensor) -> Array:
    return to_host(tensor).ravel()
