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
    """It works in moves that are in the merit's units, and divided by the root of `lr`."""

    def __init__(
        self, merit: Merit, attempt: Attempt, x: Tensor, lr: Tensor, box: Box | None
    ) -> None:
        self._merit, self._attempt, self._box, self._x = merit, attempt, box, x
        root = lr.double().sqrt()
        self._scale, self._room = root * merit.units, None
        if box is not None:
            lower, upper = (((side - x) / self._scale).where(lr > 0, 0).double() for side in box)
            self._room = lower, upper
        matrix = merit.matrix if (lr == 1).all() else merit.matrix * root
        self._model = LinearModel(matrix, merit.one_sided, self._room)

    def run(self, damping: float, tolerance: float) -> Result:
        """A step that gains next to nothing is at the end, unless its damping hides more.

        `remaining` is finite only at the end: within the square of `tolerance`, or rounding.
        """
        result, whole = self._descend(damping), self._model.counted(self._merit.start)
        total = float(whole @ whole)
        if result.is_visible and result.gain > tolerance**2 * total:
            return result
        gain, move = self._undamped()
        if gain <= max(tolerance**2 * total, _CLEAR * self._rounding):
            return result._replace(remaining=gain / (total or 1), stalled=False)
        length = float(move.norm())
        bolder = self._descend(gain / (_CLEAR * (length * self._merit.size) ** 2))
        if bolder.is_visible or result.is_visible:
            return bolder if bolder.is_visible else result
        if not result.stalled and self._is_in_a_dip(move * 0.1 * total**0.5 / length):
            return result._replace(remaining=0.0)
        return result._replace(stalled=True)

    def _is_in_a_dip(self, move: Tensor) -> bool:
        """A column that vanishes promises much in vain, both at a minimum and on a plateau."""
        start = self._merit.start
        falls = (self._model.fall(start, self._at(side) - start) for side in (move, -move))
        return all(fall < -_CLEAR * self._rounding for fall in falls)

    def _undamped(self) -> tuple[float, Tensor]:
        """The gain and the move of Gauss and Newton's own step, among the rows that count."""
        model, terms = self._model, self._model.counted(self._merit.start)
        rows = ~self._merit.one_sided | (terms > 0)
        free = ~model.leaves(0 * self._scale, -terms @ model.matrix)
        matrix = model.matrix[rows][:, free]
        lengths = matrix.norm(dim=0).clamp(min=1e-100)
        spectrum = Spectrum.of(matrix.div_(lengths), self._merit.eps)
        reached = terms[rows] @ spectrum.left
        move = -reached / spectrum.values @ spectrum.right / lengths
        return float(reached @ reached), torch.zeros_like(self._scale).masked_scatter(free, move)

    def _descend(self, damping: float) -> Result:
        model, start, first, most = self._model, self._merit.start, damping, 0.0
        for attempt in range(_ATTEMPTS):
            ridge = damping * self._merit.size**2
            try:
                move = model.solve(start, ridge)
            except torch.linalg.LinAlgError:
                damping *= 10
                continue
            change = model.matrix @ move
            gain, terms = float(model.fall(start, change)), model.counted(start + change)
            held_back = ridge * float(move @ move)
            if self._is_visible(gain):
                most = max(most, gain)
                bent, fall = self._corrected(move, gain, ridge)
                if fall > 0 and not self._is_a_leap(bent, fall / gain):
                    factor = _factor(fall / gain, gain / float(terms @ terms + gain), bent is move)
                    damping *= factor if factor > 1 or held_back > 1e-4 * gain else 1
                    return Result(self._position(bent), damping, terms, gain, True)
            elif most > 1e3 * self._rounding:
                break
            elif gain > 0:  # no trial can confirm it, so it need only do no harm
                if model.fall(start, self._at(move) - start) >= -self._rounding:
                    damping /= 10 if held_back > gain / 4 and not self._is_flat() else 1
                    return Result(self._position(move), damping, terms, gain, False)
            elif change.norm() <= self._noise.norm():
                return Result(self._x, damping, terms, 0.0, False)
            damping *= 2 ** (attempt + 1)
        return Result(self._x, first, model.counted(start), 0.0, False, stalled=True)

    def _is_a_leap(self, move: Tensor, kept: float) -> bool:
        """A long step that keeps little of its promise gained by luck, often on a plateau."""
        length = (move * self._scale / self._merit.units).norm()
        return kept < _FAITHFUL and bool(length > self._merit.position.norm())

    def check_repeatable(self) -> None:
        gap = (self._at(0 * self._x) - self._merit.start).norm()
        if not gap <= self._merit.eps**-0.5 * self._noise.norm():
            raise ValueError(
                "The closure gave other values when it was called again at the same parameters. "
                "Draw points and batches outside the closure, or with torch's global generator."
            )

    def _corrected(self, move: Tensor, gain: float, ridge: float) -> tuple[Tensor, float]:
        """Solve again with what the linear model missed. Return the best move, and its gain."""
        model, start, reach = self._model, self._merit.start, _BEND * move.norm()
        terms = self._at(move)
        fall = float(model.fall(start, terms - start))
        for _ in range(_CORRECTIONS):
            if not -torch.inf < fall < _STRAIGHT * gain:
                break
            try:
                bent = model.solve(terms - model.matrix @ move, ridge, move)
            except torch.linalg.LinAlgError:
                break
            if not (bent - move).norm() < reach:
                break
            terms = self._at(bent)
            if not (better := float(model.fall(start, terms - start))) > fall:
                break
            move, fall = bent, better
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
            x = side.where((move == room) & (move != 0), x)
        return x.clamp_(*self._box)

    def _is_flat(self) -> bool:
        """Whether only rounding pulls at each variable. Less damping would then let them drift."""
        model = self._model
        pull = -model.counted(self._merit.start) @ model.matrix
        pull = pull.where(~model.leaves(0 * pull, pull), 0)
        return bool((pull.abs() <= 1e3 * self._noise @ model.matrix.abs()).all())

    def _is_visible(self, gain: float) -> bool:
        """A bound from the rows' lengths mostly saves a pass over the matrix."""
        merit = self._merit
        most = 4 * merit.eps * (merit.start.abs() + merit.lengths * merit.position.abs().max())
        return gain > self._spread(most) or gain > self._rounding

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
        """Of the merit, if its terms have this noise."""
        return float((self._model.counted(self._merit.start) * noise).norm() + noise.square().sum())


def _factor(kept: float, share: float, is_straight: bool) -> float:
    """For the damping: Nielsen's rule, by the share of its promise that a step kept.

    It falls faster after a step that met no curvature, the more so if that gained a small `share`.
    """
    if is_straight and abs(kept - 1) < 0.01:
        return min(0.1, max(1e-3, share**0.5))
    return max(1 / 3, 1 - (2 * kept - 1) ** 3)
