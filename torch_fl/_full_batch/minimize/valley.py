"""A step along a narrow valley, on whose floor the gradient is small but the end is far."""

import torch
from torch import Tensor

from torch_fl._core.types import Array

from .problem import Problem, Sample
from .units import LocalScales

MOST_VARIABLES = 50
_HALVINGS = 12


class Valley:
    """Vectors are flat, in float64 and in the variables' lengths."""

    def __init__(self, problem: Problem, scales: LocalScales, multipliers: Array) -> None:
        self._problem, self._multipliers = problem, multipliers
        self._here, self._lengths = scales.sample, scales.units.lengths

    def way_along(self, basis: Tensor, least_fall: float, steps: int) -> Tensor | None:
        """Newton's steps among these rows, while each lowers the Lagrangian by `least_fall`."""
        start = self._here
        for _ in range(steps):
            if (lower := self._newton(basis, least_fall)) is None:
                break
            self._here = lower
        return None if self._here is start else self._here.x

    def _newton(self, basis: Tensor, least_fall: float) -> Sample | None:
        if (first := self._hessian(basis)) is None:
            return None
        # A weak curvature drowns among strong ones, so measure again along each one's own axis.
        basis = torch.linalg.eigh(first).eigenvectors.T.flip(0) @ basis
        if (hessian := self._hessian(basis)) is None:
            return None
        scale = hessian.diagonal().abs().rsqrt().nan_to_num(posinf=0)
        curvatures, axes = torch.linalg.eigh(hessian * scale * scale[:, None])
        root = basis.T * scale @ axes / curvatures.abs().clamp(min=1e-6).sqrt()
        slope = self._slope(self._here) @ root
        if not slope @ slope > 2 * least_fall:
            return None
        return self._search(root, slope, self._height(self._here) - least_fall)

    def _search(self, root: Tensor, slope: Tensor, ceiling: float) -> Sample | None:
        """A valley bends, so each trial is followed by a step back to its floor."""
        for share in (0.5**halving for halving in range(_HALVINGS)):
            move = -share * root @ slope
            trials = [self._at(move)]
            if not trials[0].fault:
                missed = self._slope(trials[0]) @ root - (1 - share) * slope
                trials.append(self._at(move - root @ missed.nan_to_num(0, 0, 0)))
            if self._height(best := min(trials, key=self._height)) < ceiling:
                return best
        return None

    def _hessian(self, basis: Tensor) -> Tensor | None:
        """Each entry comes from the move along the earlier of its two rows."""
        step, products = self._problem.eps ** (1 / 3), []
        for direction in basis:
            ahead, behind = self._at(step * direction), self._at(-step * direction)
            if ahead.fault or behind.fault:
                return None
            products.append(basis @ (self._slope(ahead) - self._slope(behind)) / (2 * step))
        upper = torch.stack(products).triu()
        return upper + upper.triu(1).T if upper.isfinite().all() else None

    def _at(self, move: Tensor) -> Sample:
        x = self._here.x
        return Sample(
            self._problem, self._problem.inside(x + self._lengths * move.view_as(x).to(x))
        )

    def _slope(self, sample: Sample) -> Tensor:
        return (sample.gradient(1, self._multipliers).double() * self._lengths).flatten()

    def _height(self, sample: Sample) -> float:
        """The Lagrangian, where no constraint is broken that has no multiplier."""
        is_free = ~sample.layout.equality & (self._multipliers == 0)
        if sample.fault or (is_free & (sample.values > self._here.values.clip(min=0))).any():
            return torch.inf
        return sample.objective + float(self._multipliers @ sample.values)
