"""Steps that put the bound into the rows' rewards, and seek the multipliers for which it holds.

Under a costly bound, the least logistic loss may belong to a model that decides nearly all rows
alike. The reduction to a cost-sensitive fit (Agarwal and others, arXiv 1803.02453) aims at the
least error instead. Here the fit and its multipliers take Newton's steps together.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from torch_fl._core.types import Array

from .iterate import Iterate, Row, by_window
from .steps import GAIN, WINDOW_STIFFNESS, along, damped, least_multipliers

_STEPS = 30
_REFRESH = 2  # steps for which a Hessian serves, as the rewards change it fast
_LAST_GAIN = 0.3  # of the first one, so that the jumps of small cells die down
_TIE = 1e-9  # breaks one between rewards, in the direction that the multiplier would


def reweighting(here: Iterate, width: float) -> Iterator[Iterate]:
    problem = here.problem
    known: dict[tuple[str, int], float] = {}
    for number in range(_STEPS):
        rows = here.rows(width)
        if not rows:
            return
        keys = [(row.cell.name, row.edge.side) for row in rows]
        old = np.array([known.get(key, 0.0) for key in keys])
        rewards = problem.rewards.copy()
        for row, multiplier in zip(rows, old, strict=True):
            rewards[row.cell.rows, row.cell.classes] += multiplier * _effects(row)
        if number % _REFRESH == 0:
            hessian = problem.hessian(here.logits, rewards)
        descent = -hessian.solved(problem.gradient(here.weights, here.logits, rewards))
        responses = hessian.responses(_pulls(here, rows, rewards))
        to_tops = by_window(
            rows, [-row.edge.side * row.edge.rise for row in rows], len(here.windows)
        )

        room, gram = _linearized(here, rows, descent, responses)
        with_windows = gram + to_tops @ to_tops.T / WINDOW_STIFFNESS
        new = least_multipliers(with_windows, room - gram @ old)
        step = descent + (responses @ (new - old)).T

        gain = GAIN * np.interp(number, [0.6 * _STEPS, _STEPS], [1, _LAST_GAIN])
        share = min(gain, here.trusted_share(step))
        known = dict(zip(keys, old + share * (new - old), strict=True))
        for window, rise in zip(here.windows, new @ to_tops, strict=True):
            window.lift(share * rise / WINDOW_STIFFNESS)
        here = here.moved(share * step)
        yield here


def _linearized(
    here: Iterate, rows: list[Row], descent: Array, responses: Array
) -> tuple[Array, Array]:
    """Return each rate's room after `descent`, and how that grows with the multipliers."""
    jacobian = here.jacobian(rows)
    # A quantile over its slope is a rate. Tied scores have no slope.
    slopes = np.maximum([abs(row.quantile.slope) for row in rows], here.spreads(rows)) + _TIE
    values = np.array([row.quantile.smooth for row in rows]) + along(jacobian, descent)
    growth = (jacobian @ responses).sum(0) / slopes[:, None]
    # That is nearly symmetric and positive. The QP needs it to be just so.
    sizes, axes = np.linalg.eigh((growth + growth.T) / 2)
    return values / slopes, damped((axes * np.abs(sizes)) @ axes.T)


def _effects(row: Row) -> Array:
    """Return how much room the rate gains as each of the cell's samples is given its class."""
    terms = row.cell.terms(row.edge.level, row.edge.side)
    return (terms[1] - terms[0]) / row.cell.denominator.max(0).sum()


def _pulls(here: Iterate, rows: list[Row], rewards: Array) -> Array:
    """Return how far the loss's gradient falls as each multiplier rises."""
    chances = special.softmax(here.logits, 1)
    shares = []
    for row in rows:
        effects = _effects(row)
        is_its_class = here.problem.one_hot(row.cell.classes)
        own = rewards[row.cell.rows, row.cell.classes]
        least_other = np.where(is_its_class, np.inf, rewards[row.cell.rows]).min(1)
        # To raise the least of a sample's rewards is to lower its other targets.
        is_least = own + _TIE * effects < least_other
        change = effects[:, None] * (is_its_class - is_least[:, None])
        shares.append(change - change.sum(1, keepdims=True) * chances[row.cell.rows])
    return here.problem.sums([row.cell.rows for row in rows], shares)
