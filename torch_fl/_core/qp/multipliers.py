"""The multipliers' quadratic program: minimize ½ λᵀGλ + cᵀλ, with λ ≥ 0 on inequality rows.

At the solution the slack Gλ + c is ≥ 0 on inequality rows, and 0 wherever λ is free or positive.
A negative slack is a linearized constraint that the step misses.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrs, dpstrf
from scipy.optimize import nnls
from threadpoolctl import ThreadpoolController

from ..types import Array, Indices, Mask

DEPENDENT = 1e-13  # the pivot below which a row counts as a combination of the others
_EXCHANGES = 12  # active sets to try before solving from scratch, and one more for 16 rows
_THREADED_FROM = 48  # rows; BLAS runs smaller problems on one thread by itself


class Solution(NamedTuple):
    multipliers: Array
    shortfall: Array  # what each constraint must give up so that all can be met; usually 0


class MultiplierProblem:
    """One Gram matrix, solved for any linear term. Keeps its last factorization.

    Args:
        eps: the precision of the rows behind `gram`, which decides what counts as dependent.
        firm: rows that should not give way when the constraints contradict each other.
    """

    def __init__(
        self, gram: Array, equality: Mask, eps: float = 2.0**-52, firm: Mask | None = None
    ) -> None:
        self.lengths = np.sqrt(np.maximum(gram.diagonal(), 0))
        self._live = self.lengths > 0
        self._scale = np.divide(1, self.lengths, out=np.zeros(len(gram)), where=self._live)
        self._gram = np.ascontiguousarray(gram)  # or `take` would copy it whole each time
        self._equality = equality
        self._firm = firm
        self._floor = max(DEPENDENT, 1e4 * eps**2)
        self._factored: tuple[bytes, Array, Indices] | None = None

    def solve(
        self, linear: Array, active: Mask, rounding: Callable[[], float] = lambda: 0.0
    ) -> Solution:
        """Start from the guess `active`. Unit rows may contradict each other by `rounding()`."""
        target = linear * self._scale
        shortfall: Array = np.zeros(len(linear))
        with _one_thread(len(linear)):
            unit = self._exchange(target, (active | self._equality) & self._live, rounding)
            if unit is None:
                unit, shortfall = self._from_scratch(target, rounding)
                shortfall = shortfall * self.lengths
        if not self._live.all():
            missed = np.where(self._equality, -linear, np.maximum(-linear, 0))
            shortfall = np.where(self._live, shortfall, missed)
        return Solution(unit * self._scale, shortfall)

    def pivots(self, rows: Mask) -> Array:
        """Each independent unit row's squared distance from the span of the ones before it."""
        return self._factor(np.flatnonzero(rows))[0].diagonal() ** 2

    def _exchange(self, target: Array, active: Mask, rounding: Callable[[], float]) -> Array | None:
        """Block principal pivoting: quick from a good guess, and None if it does not settle."""
        for attempt in range(_EXCHANGES + len(target) // 16):
            unit = self._solve_on(active, target)
            slack, tolerance = self._slack(unit, target)
            negative = (unit < 0) & ~self._equality
            missed = self._miss(slack) > tolerance
            if (missed & active).any():
                missed = self._miss(slack) > tolerance + rounding() * active
            if not (negative | missed).any():
                return unit
            if attempt >= 2:  # rows that depend on each other can cycle if they all enter at once
                missed &= np.arange(len(slack)) == np.argmax(self._miss(slack))
                missed &= not negative.any()
            following = (unit > 0) | missed | (self._equality & self._live)
            if (following == active).all():
                break
            active = following
        return None

    def _from_scratch(self, target: Array, rounding: Callable[[], float]) -> tuple[Array, Array]:
        size = self._miss(target).max()
        if size <= 0:
            return np.zeros(len(target)), np.zeros(len(target))
        factor, order = self._factor(np.flatnonzero(self._live))
        rows = np.zeros((len(factor), len(target)))  # rowsᵀ rows is the unit Gram matrix
        rows[:, order] = np.triu(factor)
        for reach in (size, 1e4 * size):  # nearly parallel rows can put the answer far away
            support = _least_distance(rows, target, self._equality, 1e-10 * size, reach)
            found = self._exchange(target, support & self._live, rounding)
            if found is not None:
                return found, np.zeros(len(target))
        # The relaxed rows leave no room at all, and rounding can spoil the sharpest attempt.
        for blur in (1e-12, 1e-11, 1e-10, 1e-9, 1e-8):
            shortfall = size * _least_violation(
                rows / blur**0.5, target / size, self._equality, self._firm
            )
            relaxed = target + shortfall
            support = _least_distance(rows, relaxed, self._equality, 100 * blur * size, size)
            unit = self._solve_on(support & self._live, relaxed)
            unit = np.where(self._equality, unit, np.maximum(unit, 0))
            if self._miss(self._slack(unit, relaxed)[0]).max() <= 1e-6 * size:
                break
        return unit, np.where(np.abs(shortfall) > rounding() + 1e-8 * size, shortfall, 0)

    def _solve_on(self, active: Mask, target: Array) -> Array:
        """Make the slack of the active rows zero. Rows that depend on others get no multiplier."""
        unit = np.zeros(len(target))
        if active.any():
            if self._factored is None or self._factored[0] != active.tobytes():
                factor, order = self._factor(np.flatnonzero(active))
                rank = len(factor)
                self._factored = active.tobytes(), np.asfortranarray(factor[:, :rank]), order[:rank]
            _, factor, independent = self._factored
            unit[independent] = dpotrs(factor, -target[independent])[0]
        return unit

    def _factor(self, chosen: Indices) -> tuple[Array, Indices]:
        """A pivoted Cholesky factor with as many rows as the rank, and its columns' order."""
        scale = self._scale[chosen]
        block = self._gram.take(chosen, 0).take(chosen, 1)
        block *= scale
        block *= scale[:, None]
        factor, pivots, rank, _ = dpstrf(block.T, tol=self._floor, overwrite_a=True)
        return factor[:rank], chosen[pivots - 1]

    def _slack(self, unit: Array, target: Array) -> tuple[Array, Array]:
        slack = self._scale * (self._gram @ (unit * self._scale)) + target
        return slack, 1e-14 * np.abs(unit).sum() + 1e-13 * np.abs(target)

    def _miss(self, slack: Array) -> Array:
        return np.where(self._equality, np.abs(slack), -slack)


def _least_distance(
    rows: Array, target: Array, equality: Mask, margin: float, reach: float
) -> Mask:
    """The rows that bind the shortest z with rowsᵀz ≤ target (Lawson and Hanson's reduction)."""
    signs, owners = _one_sided(equality)
    # The margin keeps opposite rows from contradicting each other by rounding.
    room = (signs * target[owners] + margin) / reach
    matrix = np.vstack([rows[:, owners] * signs, -room]) / np.hypot(1, room)
    goal = np.zeros(len(matrix))
    goal[-1] = 1
    support = np.zeros(len(target), bool)
    support[owners[_nnls(matrix, goal) > 0]] = True
    return support


def _least_violation(rows: Array, target: Array, equality: Mask, firm: Mask | None) -> Array:
    """The shortest s for which rowsᵀz ≤ target + s has a solution.

    The dual minimizes ‖z‖² + ‖s‖², so pass `rows` magnified until z costs next to nothing.
    """
    signs, owners = _one_sided(equality)
    give = np.ones(len(target)) if firm is None else np.where(firm, 1e-3, 1)
    matrix = np.vstack([rows, np.diag(give)])[:, owners] * signs
    goal = np.concatenate([np.zeros(len(rows)), -np.minimum(target, 1e6) / give])
    return np.bincount(owners, signs * _nnls(matrix, goal), len(target)) * give**2


def _one_sided(equality: Mask) -> tuple[Array, Indices]:
    """An equality is two inequalities: the sign of each, and the row that it comes from."""
    owners = np.concatenate([np.arange(len(equality)), np.flatnonzero(equality)])
    return np.where(np.arange(len(owners)) < len(equality), 1.0, -1.0), owners


def _nnls(matrix: Array, goal: Array) -> Array:
    return nnls(matrix, goal, maxiter=30 * matrix.shape[1] + 100)[0]


def _one_thread(rows: int) -> AbstractContextManager[object]:
    """Return a context in which a large problem keeps SciPy's BLAS to one thread.

    Its idle threads spin, and would take the cores from torch's.
    """
    return _openblas().limit(limits=1) if rows >= _THREADED_FROM else nullcontext()


@cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")
