"""Tells why the objective is level in some direction.

It may be so by design: a variable is unused, a hinge is slack, or only a product matters. Such a
point is one minimum among many. Or an effect has faded away, and the point is on a plateau.
"""

from functools import cached_property

import torch
from torch import Tensor

from .._autograd.saturation import saturated_gradient
from .._autograd.zeros import defined
from .problem import Problem, Sample

_GROWTH = 1e3  # of a variable since the start, from which it may have run away
_MINOR = 1e-2  # an entry's share in a direction, under which it is an error of the estimate
_CANCELLED = 1e-3  # a sum, over the size of its terms


class Fading:
    def __init__(self, problem: Problem, here: Sample, sizes: Tensor) -> None:
        self._problem = problem
        self._here = here
        self._sizes = sizes

    def entries(self, direction: Tensor) -> set[int]:
        """Return the flat entries in this direction whose effect may have faded."""
        shares = (direction / self._sizes).abs()
        direction = direction * (shares > _MINOR * shares.max())
        has_faded = self._saturated_along(direction) | self._run_away_along(direction)
        return set(has_faded.flatten().nonzero().flatten().tolist())

    @cached_property
    def suspects(self) -> Tensor:
        """A flat mask of the entries whose effect may have faded in some direction."""
        return ((self._saturated_gradient != 0) | self._has_grown).flatten()

    def _saturated_along(self, direction: Tensor) -> Tensor:
        terms = self._saturated_gradient * direction
        return (terms != 0) & (not _cancels(terms))

    def _run_away_along(self, direction: Tensor) -> Tensor:
        """A function such as 1 / x has no point at which it saturates. Its variable just grows."""
        has_run_away = self._has_grown & (direction != 0)
        if not has_run_away.any():
            return has_run_away
        # The objective does not depend on a slack variable, however large that is.
        has_an_effect = self._here.objective_gradient()[direction != 0].any()
        return has_run_away & has_an_effect & (not self._is_a_symmetry(direction))

    def _is_a_symmetry(self, direction: Tensor) -> bool:
        """Whether the same shift, or the same rescaling, had no effect at the start either."""
        start = self._problem.start
        gradient = Sample(self._problem, start).objective_gradient()
        rescaling = (direction / self._here.x).nan_to_num(0, 0, 0) * start
        return _cancels(gradient * direction) or _cancels(gradient * rescaling)

    @cached_property
    def _has_grown(self) -> Tensor:
        # Weights are often started near 0, which says nothing about their size.
        return self._here.x.abs() > _GROWTH * self._problem.start.abs().clamp(min=1)

    @cached_property
    def _saturated_gradient(self) -> Tensor:
        leaf = self._here.x.clone().requires_grad_()
        with torch.enable_grad():
            output, _ = self._problem.evaluate(leaf)
            objective = self._problem.objective(output)
        return defined(lambda: saturated_gradient(objective, leaf)).nan_to_num(0, 1, -1)


def _cancels(terms: Tensor) -> bool:
    return bool(terms.sum().abs() < _CANCELLED * terms.abs().sum())
