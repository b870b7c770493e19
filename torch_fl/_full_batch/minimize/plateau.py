"""Tells a minimum from a plateau or a flat saddle. The derivatives vanish at all three.

In each nearly flat direction, the objective must be seen to rise on both sides, or be level by
design. A lower point that turns up on the way is a new start.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .curvature import Curvature
from .fading import Fading
from .problem import Problem
from .surroundings import Side, Surroundings
from .units import LocalScales
from .valley import MOST_VARIABLES

PROFILE_ITERATIONS = 100  # the most in a solve with one variable held
_PROFILE_DISTANCES = [0.4, 0.04]  # in the sizes of the variables
_MOST_AXES = 10
_WEAK = 1e-5  # a variable's effect, over its fair share of the objective


class PlateauFinding(NamedTuple):
    """What the search around a stationary point found."""

    lower: Tensor | None = None  # a point from which to go on
    lost: tuple[int, ...] = ()  # the flat entries of x that have lost their effect
    is_bottomless: bool = False  # whether the objective was -inf at a feasible point

    @property
    def is_a_minimum(self) -> bool:
        return self.lower is None and not self.lost and not self.is_bottomless


# Returns the least objective found: inf if no point is feasible, and None on a plateau.
Solve = Callable[[Problem], float | None]


def explanation(lost: tuple[int, ...]) -> str:
    """Return the message of a result that ends on a plateau."""
    more = f" and {len(lost) - _MOST_AXES:,} more" if len(lost) > _MOST_AXES else ""
    return (
        f"This is a plateau, and no minimum: entries {list(lost[:_MOST_AXES])}{more} of x have "
        "lost their effect, as in the tail of an exp or a tanh. Start where they have an effect. "
        "If they run away, add bounds or a penalty."
    )


def better_start(problem: Problem, scales: LocalScales, tol: float) -> Tensor | None:
    """Return a lower point, if this start is on a plateau. Steps from there would follow noise."""
    around = Surroundings(problem, scales, tol)
    # The steps can follow any larger slope, and they keep what else the start tells.
    weak = around.weak_entries(problem.eps**0.5)
    if not len(weak):
        return None
    suspects = Fading(around).suspects
    for entry in weak[suspects[weak]][:_MOST_AXES].tolist():
        around.search(around.axis(entry), is_fine=True)
    return around.lower


def examine(
    problem: Problem, scales: LocalScales, curvature: Curvature, tol: float, solve: Solve
) -> PlateauFinding:
    """Search around a stationary point: along straight lines, and then along bent valleys."""
    around = Surroundings(problem, scales, tol)
    if problem.is_a_fit and around.is_zero:
        return PlateauFinding()
    fading = Fading(around)
    flattest = [each / (each / around.sizes).abs().max() for each in curvature.flattest()]
    axes = [around.axis(entry) for entry in _doubtful_entries(around, fading)]

    level: list[Tensor] = []
    lost: set[int] = set()
    for number, direction in enumerate(axes + flattest):
        is_an_axis = number < len(axes)
        line = around.search(direction)
        if around.lower is not None:
            return PlateauFinding(lower=around.lower)
        if line.holds:
            continue
        # A line that is infeasible at once shows nothing. The valley's solves follow constraints.
        if around.is_fixed(direction) and (is_an_axis or not around.is_zero):
            continue
        level.append(direction)
        lost |= fading.entries(direction)
        # A fit's parameter that matters elsewhere is cut off here, as by a clamp.
        if problem.is_a_fit and is_an_axis and Side.RISES in line:
            lost.add(int(direction.abs().argmax()))
    around.wander(level)
    if around.lower is not None or around.is_bottomless:
        return PlateauFinding(lower=around.lower, is_bottomless=around.is_bottomless)
    if not lost and curvature.may_be_singular:
        lost = _lost_in_a_valley(around, fading, flattest, solve)
    return PlateauFinding(lost=tuple(sorted(lost)))


def _doubtful_entries(around: Surroundings, fading: Fading) -> list[int]:
    """Return the flat entries whose axes are worth a search."""
    weak = around.weak_entries(_WEAK)
    if around.x.numel() > MOST_VARIABLES:
        # A large problem often has idle variables, and each costs a search.
        return weak[fading.suspects[weak]][:_MOST_AXES].tolist() if len(weak) else []
    suspects = fading.suspects.nonzero().flatten()
    return list(dict.fromkeys(weak[:_MOST_AXES].tolist() + suspects.tolist()))


def _lost_in_a_valley(
    around: Surroundings, fading: Fading, flattest: list[Tensor], solve: Solve
) -> set[int]:
    """A peak can flatten as its centre and width grow. No straight line stays in that valley."""
    if around.is_zero or around.problem.is_pinned or around.x.numel() > MOST_VARIABLES:
        return set()
    for direction in flattest:
        faded = fading.entries(direction)
        if faded and not all(_floor_rises(around, sign * direction, solve) for sign in (1, -1)):
            return faded
    return set()


def _floor_rises(around: Surroundings, direction: Tensor, solve: Solve) -> bool:
    """Hold the direction's main variable at another value, and solve for the rest."""
    held = int((direction / around.sizes).abs().argmax())
    for distance in _PROFILE_DISTANCES:
        floor = _floor(around, distance * direction, held, solve)
        # A long move may leave a narrow valley for a plateau beside it, which shows nothing.
        if floor is not None:
            return floor > around.height + around.margin
    return False


def _floor(around: Surroundings, move: Tensor, held: int, solve: Solve) -> float | None:
    moved = around.problem.inside(around.x + move)
    if moved.flatten()[held] == around.x.flatten()[held]:  # a bound ends the valley
        return math.inf
    with around.problem.pinned(moved, held) as pinned:
        try:
            return solve(pinned)
        except (ArithmeticError, RuntimeError, ValueError):  # it is outside the functions' domain
            return math.inf
