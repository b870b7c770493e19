"""A step along a narrow valley, on whose floor the gradient is small but the end is far."""

import torch
from torch import Tensor

from torch_fl._core.types import Array

from .problem import Problem, Sample
from .units import LocalScales

MOST_VARIABLES = 50
_HALVINGS = 12


class Valley:
    """Newton's method on the Lagrangian, in a subspace.

    Vectors are flat, in float64 and in the variables' lengths.
    """

    def __init__(self, problem: Problem, scales: LocalScales, multipliers: Array) -> None:
        self._problem = problem
        self._multipliers = multipliers
        self._here = scales.sample
        self._lengths = scales.units.lengths

    def way_along(self, basis: Tensor, least_fall: float, steps: int) -> Tensor | None:
        """Take Newton's steps in the span of `basis`, and return the last point, or None.

        Each step must lower the Lagrangian by `least_fall`.
        """
        start = self._here
        for _ in range(steps):
            lower = self._newton(basis, least_fall)
            if lower is None:
                break
            self._here = lower
        return None if self._here is start else self._here.x

    def _newton(self, basis: Tensor, least_fall: float) -> Sample | None:
        """Return the point after one Newton step, or None if it gains too little."""
        rough_hessian = self._hessian(basis)
        if rough_hessian is None:
            return None
        # A weak curvature drowns among strong ones, so measure again along each one's own axis.
        rough_axes = torch.linalg.eigh(rough_hessian).eigenvectors
        basis = rough_axes.T.flip(0) @ basis
        hessian = self._hessian(basis)
        if hessian is None:
            return None
        scale = hessian.diagonal().abs().rsqrt().nan_to_num(posinf=0)
        curvatures, axes = torch.linalg.eigh(hessian * scale * scale[:, None])
        curvatures = curvatures.abs().clamp(min=1e-6)
        root = (basis.T * scale) @ axes / curvatures.sqrt()  # of the inverse Hessian
        slope = self._slope(self._here) @ root
        if not slope @ slope > 2 * least_fall:
            return None
        ceiling = self._height(self._here) - least_fall
        return self._search(root, slope, ceiling)

    def _search(self, root: Tensor, slope: Tensor, ceiling: float) -> Sample | None:
        """Halve Newton's step until the Lagrangian is below `ceiling`, and return that point.

        A valley bends, so each trial is followed by a step back to its floor.
        """
        for halving in range(_HALVINGS):
            share = 0.5**halving
            move = -share * root @ slope
            straight = self._at(move)
            trials = [straight]
            if not straight.fault:
                expected_slope = (1 - share) * slope
                missed = self._slope(straight) @ root - expected_slope
                correction = root @ missed.nan_to_num(0, 0, 0)
                trials.append(self._at(move - correction))
            best = min(trials, key=self._height)
            if self._height(best) < ceiling:
                return best
        return None

    def _hessian(self, basis: Tensor) -> Tensor | None:
        """Return the Hessian in this basis by central differences, or None if it is not finite.

        Each entry comes from the move along the earlier of its two rows.
        """
        step = self._problem.eps ** (1 / 3)
        products = []
        for direction in basis:
            ahead = self._at(step * direction)
            behind = self._at(-step * direction)
            if ahead.fault or behind.fault:
                return None
            change = self._slope(ahead) - self._slope(behind)
            products.append(basis @ change / (2 * step))
        upper = torch.stack(products).triu()
        if not upper.isfinite().all():
            return None
        return upper + upper.triu(1).T

    def _at(self, move: Tensor) -> Sample:
        x = self._here.x
        moved = x + self._lengths * move.view_as(x).to(x)
        return Sample(self._problem, self._problem.inside(moved))

    def _slope(self, sample: Sample) -> Tensor:
        gradient = sample.gradient(1, self._multipliers).double()
        return (gradient * self._lengths).flatten()

    def _height(self, sample: Sample) -> float:
        """Return the Lagrangian, or infinity if an inactive constraint's violation has grown."""
        is_inactive = ~sample.layout.equality & (self._multipliers == 0)
        if sample.fault:
            return torch.inf
        is_worse = sample.values > self._here.values.clip(min=0)
        if (is_inactive & is_worse).any():
            return torch.inf
        return sample.objective + float(self._multipliers @ sample.values)
