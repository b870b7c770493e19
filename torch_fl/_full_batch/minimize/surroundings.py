"""Searches the objective's values along straight lines through one point."""

import math
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from .problem import Problem, Sample
from .units import LocalScales, probe

# Distances along a line, in the sizes of the variables.
_NEAR = [1e-3, 1e-2, 1e-1]
_BEYOND = [4.0**power for power in range(1, 11)]
_COARSE = [step / 8 for step in range(1, 17)] + _BEYOND
_FINE = [step / 64 for step in range(1, 129)] + _BEYOND
_BISECTIONS = 30
_RANDOM_POINTS = 30


class Side(Enum):
    """What the objective does on one side of the point."""

    RISES = auto()
    BLOCKED = auto()  # by a bound or a constraint
    UNDEFINED = auto()
    OPEN = auto()  # it never rises


class Line(NamedTuple):
    ahead: Side
    behind: Side

    @property
    def holds(self) -> bool:
        """Whether the point is a strict minimum on this line."""
        return Side.RISES in self and Side.OPEN not in self


class Surroundings:
    """Keeps the lowest feasible point that any of its searches has seen."""

    def __init__(self, problem: Problem, scales: LocalScales, tol: float) -> None:
        here = scales.sample
        self.problem = problem
        self.here = here
        self.x = here.x
        self.height = here.objective
        self.sizes = problem.sizes(here.x, scales.units.lengths)
        self.lower: Tensor | None = None
        self.is_bottomless = False  # whether the objective was -inf at a feasible point
        # On a plateau the fitted lengths swell until they reach beyond it, so probe again.
        nearby = probe(problem, here, None, self.sizes, seed=0) or scales
        self._effects = (nearby.forces * self.sizes).flatten()

        rounding = 100 * problem.eps * max(abs(self.height), float(self._effects.max()))
        self.is_zero = abs(self.height) <= rounding
        self.margin = max(tol * abs(self.height), rounding)  # of heights that count as equal
        self._least_rise = max(self.margin / 100, rounding)
        self._lowest = self.height - self.margin
        slack = 100 * problem.eps * scales.units.constraints
        self._allowed = here.layout.violations(here.values) + slack

    def weak_entries(self, most: float) -> Tensor:
        """Return the flat entries with at most this part of a fair effect, the weakest first."""
        share = max(abs(self.height), float(self._effects.max())) / len(self._effects)
        room = torch.minimum(self.x - self.problem.lower, self.problem.upper - self.x)
        # The KKT gap ignores the gradient so near a bound, but log(x) still falls without limit.
        is_just_off = (room > 0) & (room < _NEAR[0] * self.sizes)
        effects = self._effects.masked_fill(is_just_off.flatten(), 0)
        weak = (effects <= most * share).nonzero().flatten()
        return weak[effects[weak].argsort(stable=True)]

    def axis(self, entry: int) -> Tensor:
        """Return the move that changes one flat entry by its size."""
        move = torch.zeros_like(self.x)
        move.view(-1)[entry] = self.sizes.flatten()[entry]
        return move

    def is_fixed(self, direction: Tensor) -> bool:
        """Whether bounds or constraints forbid even a short move either way."""
        points = [self.problem.inside(self.x + sign * _NEAR[0] * direction) for sign in (1, -1)]
        return all(point.equal(self.x) or self._visit(point) is Side.BLOCKED for point in points)

    def search(self, direction: Tensor, is_fine: bool = False) -> Line:
        """Look nearby. Unless the objective rises there, search the line from end to end."""
        lowest = self._lowest
        line = Line(self._look(direction), self._look(-direction))
        if line.holds and self._lowest == lowest:
            return line
        distances = _FINE if is_fine else _COARSE
        return Line(self._walk(direction, distances), self._walk(-direction, distances))

    def wander(self, directions: list[Tensor]) -> None:
        """Move along several lines at once, as one variable may hide the effect of another."""
        if len(directions) < 2:
            return
        generator = torch.Generator().manual_seed(0)
        for _ in range(_RANDOM_POINTS):
            distances = 2 * torch.rand(len(directions), generator=generator, device="cpu") - 1
            move = torch.tensordot(distances.to(self.x), torch.stack(directions), dims=1)
            self._visit(self.problem.inside(self.x + move))

    def _look(self, direction: Tensor) -> Side:
        for distance in _NEAR:
            point = self.problem.inside(self.x + distance * direction)
            side = Side.BLOCKED if point.equal(self.x) else self._visit(point)
            # A tangent leaves a curved constraint at once, before the objective can change.
            if side in (Side.RISES, Side.UNDEFINED):
                break
        return side

    def _walk(self, direction: Tensor, distances: list[float]) -> Side:
        """Return how the level stretch ends. Look for a dip at that end, and a little beyond it."""
        ending = Side.OPEN
        last = self.x
        for distance in distances:
            point = self.problem.inside(self.x + distance * direction)
            lowest = self._lowest
            side = Side.BLOCKED if point.equal(last) else self._visit(point)
            has_left_a_dip = self.lower is not None and self._lowest == lowest
            if ending is Side.OPEN and side is not Side.OPEN:
                ending = side
                if side is not Side.BLOCKED and self.lower is None:
                    self._bisect(last, point)
            is_over = has_left_a_dip or ending is not Side.OPEN
            if side is Side.BLOCKED or (is_over and distance >= 2):
                break
            last = point
        return ending

    def _bisect(self, level: Tensor, beyond: Tensor) -> None:
        """The dip beside a plateau may be far narrower than the steps of a walk."""
        for _ in range(_BISECTIONS):
            middle = level.lerp(beyond, 0.5)
            if self._visit(middle) is Side.OPEN:
                level = middle
            else:
                beyond = middle

    def _visit(self, point: Tensor) -> Side:
        """Evaluate the point, and keep it if it is the lowest so far."""
        try:
            there = Sample(self.problem, point)
            is_feasible = (there.layout.violations(there.values) <= self._allowed).all()
        except Exception:  # the point is our choice, and may be outside the functions' domain
            return Side.UNDEFINED
        change = there.objective - self.height
        if is_feasible and change == -math.inf:
            self.is_bottomless = True
        if math.isnan(change) or change == -math.inf:
            return Side.UNDEFINED
        if not is_feasible:
            # An objective that changes here has an effect, which a constraint holds back.
            return Side.RISES if abs(change) > self._least_rise else Side.BLOCKED
        if there.objective < self._lowest and there.objective_gradient().isfinite().all():
            self._lowest = there.objective
            self.lower = point
        return Side.RISES if change > self._least_rise else Side.OPEN
