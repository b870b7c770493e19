"""Tells why the objective is level in some direction.

It may be so by design: a variable is unused, a hinge is slack, or only a product matters. Such a
point is one minimum among many. Or an effect has faded away, and the point is on a plateau.
"""

from functools import cached_property

import torch
from torch import Tensor

from torch_fl._core.autograd.saturation import saturated_gradients
from torch_fl._core.autograd.zeros import defined

from .problem import Sample
from .surroundings import Surroundings

_GROWTH = 100  # of a variable since the start, from which it may have run away
_MINOR = 1e-2  # an entry's share in a direction, under which it is an error of the estimate
_CANCELLED = 0.05  # the change of the saturated arguments, over the size of its terms


class Fading:
    def __init__(self, around: Surroundings) -> None:
        self._around = around
        self._problem = around.problem
        self._x = around.x

    @cached_property
    def suspects(self) -> Tensor:
        """A flat mask of the entries whose effect may have faded in some direction."""
        return (self._saturated_gradients.any(0) | self._has_grown).flatten()

    def entries(self, direction: Tensor) -> set[int]:
        """Return the flat entries in this direction whose effect may have faded."""
        shares = (direction / self._around.sizes).abs()
        takes_part = shares > _MINOR * shares.max()
        is_saturated = takes_part & self._saturated_along(direction)
        has_faded = is_saturated | self._run_away_along(direction * takes_part)
        if not has_faded.any() or self._is_switched_off(direction * has_faded):
            return set()
        return set(has_faded.flatten().nonzero().flatten().tolist())

    def _saturated_along(self, direction: Tensor) -> Tensor:
        terms = (self._saturated_gradients * direction).reshape(-1, direction.numel())
        moves_an_argument = terms.sum(1).abs().sum() > _CANCELLED * terms.abs().sum()
        return terms.any(0).view_as(direction) & moves_an_argument

    def _run_away_along(self, direction: Tensor) -> Tensor:
        """A function such as 1 / x has no point at which it saturates. Its variable just grows."""
        has_run_away = self._has_grown & (direction != 0)
        if not has_run_away.any():
            return has_run_away
        # The objective does not depend on a slack variable, however large that is.
        has_an_effect = self._around.here.objective_gradient()[direction != 0].any()
        return has_run_away & has_an_effect & (not self._is_a_symmetry(direction))

    def _is_a_symmetry(self, direction: Tensor) -> bool:
        """Whether the same shift, or the same rescaling, had no effect at the start either."""
        start = self._problem.start
        gradient = self._gradient_at(start)
        rescaling = (direction / self._x).nan_to_num(0, 0, 0) * start
        accuracy = 10 * max(1e-4, self._problem.eps ** (1 / 3))  # of a measured direction
        each_way = [gradient * direction, gradient * rescaling]
        return any(terms.sum().abs() < accuracy * terms.abs().sum() for terms in each_way)

    def _is_switched_off(self, direction: Tensor) -> bool:
        """Whether only a bound stops the effect, as when a peak's height is held at 0."""
        is_lowest = self._x == self._problem.lower
        is_highest = self._x == self._problem.upper
        inward = (is_lowest.int() - is_highest.int()) * (direction == 0)
        if not inward.any():
            return False
        inside = self._problem.inside(self._x + 0.1 * inward * self._around.sizes)
        slope = (self._gradient_at(inside) * direction).sum()
        return bool(slope.abs() > 100 * self._around.margin)

    def _gradient_at(self, x: Tensor) -> Tensor:
        try:
            return Sample(self._problem, x).objective_gradient()
        except Exception:  # the point is our choice, and may be outside the functions' domain
            return torch.full_like(x, torch.nan)

    @cached_property
    def _has_grown(self) -> Tensor:
        # Weights are often started near 0, which says nothing about their size.
        return self._x.abs() > _GROWTH * self._problem.start.abs().clamp(min=1)

    @cached_property
    def _saturated_gradients(self) -> Tensor:
        leaf = self._x.clone().requires_grad_()
        with torch.enable_grad():
            output, _ = self._problem.evaluate(leaf)
            objective = self._problem.objective(output)
        return defined(lambda: saturated_gradients(objective, leaf)).nan_to_num(0, 1, -1)
