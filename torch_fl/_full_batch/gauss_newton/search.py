"""One Levenberg-Marquardt step on the merit, bent by the curvature that it meets."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fl._core.parameters.bounds import Box

from ..step.trials import Attempt
from .linear_model import LinearModel
from .merit import Merit
from .spectrum import Spectrum

FIRST_DAMPING = 1e-3  # of the residuals' whole curvature
_ATTEMPTS = 20
_CORRECTIONS = 2
_STRAIGHT = 0.9  # a step that keeps this share of its promise needs no correction
_CLEAR = 10  # a gain of this many roundings is surely real
_BEND = 0.75  # of a step: the longest correction that is worth a trial
_FAITHFUL = 0.75  # the share of its promise that a step longer than the position must keep


class Result(NamedTuple):
    position: Tensor
    damping: float  # for the next step
    terms: Tensor  # as the linear model expects them
    gain: float  # likewise
    is_visible: bool  # whether that gain stands clear of rounding
    stalled: bool = False
    remaining: float = math.inf  # the share of the merit that a step with no damping would gain


class Search:
    """The search for a step and its damping.

    Moves are in the merit's units, and divided by the root of `lr`.
    """

    def __init__(
        self, merit: Merit, attempt: Attempt, x: Tensor, lr: Tensor, box: Box | None
    ) -> None:
        self._merit = merit
        self._attempt = attempt
        self._box = box
        self._x = x
        root = lr.double().sqrt()
        self._scale = root * merit.units
        self._room = None
        if box is not None:
            distances = [(side - x) / self._scale for side in box]
            lower, upper = (distance.where(lr > 0, 0).double() for distance in distances)
            self._room = lower, upper
        matrix = merit.matrix if (lr == 1).all() else merit.matrix * root
        self._model = LinearModel(matrix, merit.one_sided, self._room)

    def run(self, damping: float, tolerance: float) -> Result:
        """Return the step. One that gains next to nothing is the last, unless damping hides more.

        `remaining` is finite only at the end: within the square of `tolerance`, or rounding.
        """
        result = self._descend(damping)
        terms = self._model.counted(self._merit.start)
        total = float(terms @ terms)
        least_gain = tolerance**2 * total
        if result.is_visible and result.gain > least_gain:
            return result
        gain, move = self._undamped()
        if gain <= max(least_gain, _CLEAR * self._rounding):
            return result._replace(remaining=gain / (total or 1), stalled=False)
        length = float(move.norm())
        light_damping = gain / (_CLEAR * (length * self._merit.size) ** 2)
        bolder = self._descend(light_damping)
        if bolder.is_visible:
            return bolder
        if result.is_visible:
            return result
        if not result.stalled:
            probe = move * 0.1 * total**0.5 / length
            if self._is_in_a_dip(probe):
                return result._replace(remaining=0.0)
        return result._replace(stalled=True)

    def _is_in_a_dip(self, move: Tensor) -> bool:
        """Whether the merit clearly rises both ways along this move.

        A column that vanishes promises much in vain, both at a minimum and on a plateau.
        """
        start = self._merit.start
        falls = (self._model.fall(start, self._at(side) - start) for side in (move, -move))
        return all(fall < -_CLEAR * self._rounding for fall in falls)

    def _undamped(self) -> tuple[float, Tensor]:
        """Return the gain and the move of the Gauss-Newton step, among the rows that count."""
        model = self._model
        terms = model.counted(self._merit.start)
        rows = ~self._merit.one_sided | (terms > 0)
        descent = -terms @ model.matrix
        free = ~model.leaves(0 * self._scale, descent)
        matrix = model.matrix[rows][:, free]
        lengths = matrix.norm(dim=0).clamp(min=1e-100)
        spectrum = Spectrum.of(matrix.div_(lengths), self._merit.eps)
        reached = terms[rows] @ spectrum.left
        free_move = (-reached / spectrum.values) @ spectrum.right / lengths
        move = torch.zeros_like(self._scale).masked_scatter(free, free_move)
        gain = float(reached @ reached)
        return gain, move

    def _descend(self, damping: float) -> Result:
        """Raise the damping from this value until a step is acceptable, and return that step."""
        model = self._model
        start = self._merit.start
        first_damping = damping
        largest_gain = 0.0
        for attempt in range(_ATTEMPTS):
            ridge = damping * self._merit.size**2
            try:
                move = model.solve(start, ridge)
            except torch.linalg.LinAlgError:
                damping *= 10
                continue
            change = model.matrix @ move
            gain = float(model.fall(start, change))
            terms = model.counted(start + change)
            penalty = ridge * float(move @ move)
            if self._is_visible(gain):
                largest_gain = max(largest_gain, gain)
                corrected, fall = self._corrected(move, gain, ridge)
                if fall > 0 and not self._is_a_leap(corrected, fall / gain):
                    share = gain / float(terms @ terms + gain)
                    factor = _factor(fall / gain, share, is_straight=corrected is move)
                    if factor > 1 or penalty > 1e-4 * gain:
                        damping *= factor
                    return Result(self._position(corrected), damping, terms, gain, is_visible=True)
            elif largest_gain > 1e3 * self._rounding:
                break
            elif gain > 0:  # no trial can confirm it, so it need only do no harm
                is_harmless = model.fall(start, self._at(move) - start) >= -self._rounding
                if is_harmless:
                    if penalty > gain / 4 and not self._is_flat():
                        damping /= 10
                    return Result(self._position(move), damping, terms, gain, is_visible=False)
            elif change.norm() <= self._noise.norm():
                return Result(self._x, damping, terms, 0.0, is_visible=False)
            damping *= 2 ** (attempt + 1)
        terms = model.counted(start)
        return Result(self._x, first_damping, terms, 0.0, is_visible=False, stalled=True)

    def _is_a_leap(self, move: Tensor, kept: float) -> bool:
        """Whether a step is long and keeps little of its promise.

        Such a step gained by luck, often on a plateau.
        """
        length = (move * self._scale / self._merit.units).norm()
        return kept < _FAITHFUL and bool(length > self._merit.position.norm())

    def check_repeatable(self) -> None:
        gap = (self._at(0 * self._x) - self._merit.start).norm()
        tolerance = self._merit.eps**-0.5 * self._noise.norm()
        if not gap <= tolerance:
            raise ValueError(
                "The closure gave other values when it was called again at the same parameters. "
                "Draw points and batches outside the closure, or with torch's global generator."
            )

    def _corrected(self, move: Tensor, gain: float, ridge: float) -> tuple[Tensor, float]:
        """Solve again with what the linear model missed. Return the best move, and its gain."""
        model = self._model
        start = self._merit.start
        max_correction = _BEND * move.norm()
        terms = self._at(move)
        fall = float(model.fall(start, terms - start))
        for _ in range(_CORRECTIONS):
            if not -torch.inf < fall < _STRAIGHT * gain:
                break
            try:
                corrected = model.solve(terms - model.matrix @ move, ridge, move)
            except torch.linalg.LinAlgError:
                break
            if not (corrected - move).norm() < max_correction:
                break
            terms = self._at(corrected)
            corrected_fall = float(model.fall(start, terms - start))
            if not corrected_fall > fall:
                break
            move = corrected
            fall = corrected_fall
        return move, fall

    def _at(self, move: Tensor) -> Tensor:
        trial = self._attempt(self._position(move))
        terms = self._merit.terms(trial.extras, trial.values)
        return terms if trial.is_finite() else torch.full_like(terms, torch.inf)

    def _position(self, move: Tensor) -> Tensor:
        x = (self._x + self._scale * move).to(self._x.dtype)
        if self._box is None or self._room is None:
            return x
        for side, room in zip(self._box, self._room, strict=True):
            reaches_bound = (move == room) & (move != 0)
            x = side.where(reaches_bound, x)
        return x.clamp_(*self._box)

    def _is_flat(self) -> bool:
        """Whether the gradient is only rounding. Less damping would then let variables drift."""
        model = self._model
        descent = -model.counted(self._merit.start) @ model.matrix
        is_blocked = model.leaves(0 * descent, descent)
        descent = descent.where(~is_blocked, 0)
        rounding = 1e3 * self._noise @ model.matrix.abs()
        return bool((descent.abs() <= rounding).all())

    def _is_visible(self, gain: float) -> bool:
        """Whether a gain exceeds the merit's rounding error."""
        merit = self._merit
        # A bound from the rows' lengths mostly saves a pass over the matrix.
        size_bounds = merit.start.abs() + merit.lengths * merit.position.abs().max()
        noise_bounds = 4 * merit.eps * size_bounds
        return gain > self._spread(noise_bounds) or gain > self._rounding

    @cached_property
    def _noise(self) -> Tensor:
        """The rounding error of each term, from the size of the parts behind it."""
        merit = self._merit
        sizes = merit.start.abs() + (merit.matrix * merit.position).norm(dim=1)
        counts = ~merit.one_sided | (merit.start > -1e-3 * sizes)
        return 4 * merit.eps * sizes * counts

    @cached_property
    def _rounding(self) -> float:
        return self._spread(self._noise)

    def _spread(self, noise: Tensor) -> float:
        """Return the merit's error, if its terms have this noise."""
        terms = self._model.counted(self._merit.start)
        return float((terms * noise).norm() + noise.square().sum())


def _factor(kept: float, share: float, is_straight: bool) -> float:
    """Return the damping's factor by Nielsen's rule, from the share of its promise a step kept.

    It falls faster after a step that met no curvature, the more so if that gained a small `share`.
    """
    if is_straight and abs(kept - 1) < 0.01:
        return min(0.1, max(1e-3, share**0.5))
    return max(1 / 3, 1 - (2 * kept - 1) ** 3)
