"""The Lagrangian's curvature at one point, from differences of its gradient."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.qp.krylov import new_direction
from torch_fl._core.types import Array

from ..step.hessian import stiffened
from .problem import Problem, Sample
from .units import LocalScales, Units
from .valley import MOST_VARIABLES, Valley

_DIRECTIONS = 10  # that the search for negative curvature tries
_VALLEY_STEPS = 30  # in one iteration
_MOST_ELEMENTS = 2**21  # in the vectors that it keeps


class Curvature:
    """The Lagrangian's Hessian at one point, and the ways to a lower point that it shows.

    Vectors and matrices are flat, in float64, and in the given units.
    """

    def __init__(
        self, problem: Problem, scales: LocalScales, multipliers: Array, units: Units
    ) -> None:
        sample = scales.sample
        self._problem = problem
        self._scales = scales
        self._multipliers = multipliers
        self._units = units
        self._x = sample.x
        self._step = max(1e-4, problem.eps ** (1 / 3))
        is_near = sample.values > -self._step * units.constraints
        self._binding = np.flatnonzero(sample.layout.equality | (multipliers > 0) | is_near)
        room = torch.minimum(self._x - problem.lower, problem.upper - self._x)
        self._free = (room > self._step * units.lengths).flatten()
        self._is_round = False  # whether all curvatures have been seen, and are alike

    def convex_hessian(self) -> Tensor | None:
        """Return a positive definite Hessian that is right along what binds, bounds included."""
        x = self._x
        identity = torch.eye(x.numel(), dtype=torch.float64).to(x.device)
        is_nearer_below = (x - self._problem.lower <= self._problem.upper - x).flatten()
        inward_signs = is_nearer_below * 2.0 - 1
        columns = []
        for axis, sign in zip(identity, inward_signs, strict=True):
            product = self._times(sign * axis)
            if product is None:
                return None
            columns.append(sign * product)
        hessian = torch.stack(columns)
        normals = torch.cat([self._normals(), identity[~self._free]])
        size = float(hessian.abs().max())
        if not size:
            return None
        tolerance = self._step**2
        curvatures, axes, _ = stiffened((hessian + hessian.T) / 2, normals, tolerance)
        positive_curvatures = curvatures.abs().clamp(min=tolerance * size)
        return (axes * positive_curvatures) @ axes.T

    def way_down(self) -> Tensor | None:
        """Return a point beside a maximum or a saddle, where starts that share a symmetry end."""
        if self._spectrum is None:
            return None
        curvatures, directions = self._spectrum
        if curvatures[0] > -10 * self._step:
            return None
        return self._moved(0.1 * directions[0])

    def flattest(self) -> list[Tensor]:
        """Return the direction of least curvature and any with next to none, in x's own units."""
        if self._spectrum is None:
            return []
        curvatures, directions = self._spectrum
        is_flat = curvatures < self._step**2
        count = max(1, int(is_flat.sum()))
        lengths = self._units.lengths
        return [lengths * each.view_as(lengths).to(lengths) for each in directions[:count]]

    @property
    def may_be_singular(self) -> bool:
        """Whether the least curvature is within the error of its estimate."""
        if self._spectrum is None:
            return False
        curvatures, _ = self._spectrum
        error = 10 * self._step * curvatures[-1].clamp(min=1)
        return bool(curvatures[0] < error)

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor] | None:
        """Rising curvatures and their directions, in a Krylov space along what binds."""
        x = self._x
        free = self._free
        kept_vectors = len(self._binding) + 2 * _DIRECTIONS
        if kept_vectors * x.numel() > _MOST_ELEMENTS:
            return None
        normals = self._normals()
        weights, axes = torch.linalg.eigh(normals @ normals.T)
        keep = weights > 1e-12
        basis = (axes[:, keep] * weights[keep].rsqrt()).T @ normals
        products = []
        rank = len(basis)
        generator = torch.Generator().manual_seed(0)
        vector = torch.randn(x.numel(), generator=generator, device="cpu").to(basis)
        for _ in range(min(_DIRECTIONS, int(free.sum()) - rank)):
            direction = new_direction(vector * free, basis, self._step * vector.norm())
            if direction is None:
                break
            basis = torch.cat([basis, direction[None]])
            product = self._times(basis[-1])
            if product is None:
                return None
            products.append(product)
            vector = product
        if not products:
            return None
        hessian = basis[rank:] @ torch.stack(products).T
        curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
        is_whole = len(basis) == free.sum()
        self._is_round = bool(is_whole and curvatures[0] > 100 * self._step * curvatures[-1])
        return curvatures, axes.T @ basis[rank:]

    def way_along(self, least_fall: float) -> Tensor | None:
        """Return a lower point in a valley. Call `way_down` first, which may rule one out."""
        if self._is_round or self._x.numel() > MOST_VARIABLES:
            return None
        normals = self._normals()[:, self._free]
        weights, axes = torch.linalg.eigh(normals.T @ normals)
        nullity = int((weights < 1e-12).sum())
        if not nullity:
            return None
        basis = axes.new_zeros(nullity, self._x.numel())
        basis[:, self._free] = axes.T[:nullity]
        valley = Valley(self._problem, self._scales, self._multipliers)
        steps = 1 if len(self._binding) else _VALLEY_STEPS  # each drifts off a curved constraint
        return valley.way_along(basis, least_fall, steps)

    def _normals(self) -> Tensor:
        """Return the unit normals of the binding constraints, among the free variables."""
        rows = self._scales.sample.rows(self._binding).double()
        rows *= self._units.lengths.flatten() * self._free
        return torch.nn.functional.normalize(rows, dim=1, eps=1e-300)

    def _times(self, direction: Tensor) -> Tensor | None:
        """Return the Hessian's product with a direction, or None if anything is not finite."""
        there = Sample(self._problem, self._moved(self._step * direction))
        change = (there.gradient(1, self._multipliers) - self._scales.gradient).double()
        change = (change * self._units.lengths).flatten()
        product = change / (self._step * self._units.objective)
        if there.fault or not product.isfinite().all():
            return None
        return product

    def _moved(self, move: Tensor) -> Tensor:
        x = self._x
        return self._problem.inside(x + self._units.lengths * move.view_as(x).to(x))
