"""A bound on a count of decisions, written as a bound on a quantile of the scores.

"At least 8 of these 10 rows are selected" says that their eighth highest score is over 0. A count
moves in jumps, which no gradient shows. That score moves smoothly with the weights, however few
the rows are.
"""

from typing import NamedTuple

import numpy as np

from torch_fl._core.types import Array, Indices

FLOOR = 1
CEILING = -1

_ROUNDING = 1e-9  # of a sample's weight
_NARROWEST = 0.3  # samples: the least width of the kernel


class Cell(NamedTuple):
    """The rows that one group's rate is about. Each adds to a numerator and a denominator.

    Those are (2, rows): what a row adds if it is not given its class, and what if it is.
    """

    name: str
    rows: Indices
    classes: Indices  # for each row, the class whose choice the rate counts
    numerator: Array
    denominator: Array

    @property
    def has_fixed_denominator(self) -> bool:
        return bool(np.all(self.denominator[0] == self.denominator[1]))

    def terms(self, level: float, side: int) -> Array:
        """Return what each row adds to a sum that is at least 0 if the rate is inside its level."""
        return side * (self.numerator - level * self.denominator)

    def totals(self, margins: Array) -> tuple[float, float]:
        """Return the rate's numerator and denominator. A margin over 0 gives a row its class."""
        is_given = margins > 0
        numerator = np.where(is_given, self.numerator[1], self.numerator[0]).sum()
        denominator = np.where(is_given, self.denominator[1], self.denominator[0]).sum()
        return float(numerator), float(denominator)

    def possible_rates(self, margins: Array) -> Array:
        """Return the rising rates that the rows give, as they change sides one by one."""
        effects = self.numerator[1] - self.numerator[0]
        order = np.argsort(-np.sign(effects) * margins)
        rises = np.cumsum(np.append(0, np.abs(effects[order])))
        return (self.numerator.min(0).sum() + rises) / self.denominator[0].sum()


class Quantile(NamedTuple):
    """A rate is on the right side of its level if `exact` is over 0."""

    exact: float
    smooth: float  # the same between two rows, so that it follows the level without jumps
    places: Indices  # among the cell's rows, of those whose mean margin gives the gradient
    weights: Array  # of their margins in that mean
    slope: float  # of the quantile, as the level rises


def quantile(cell: Cell, margins: Array, level: float, side: int, width: float) -> Quantile | None:
    """Return the quantile for a floor or a ceiling, or None if any decisions would meet that.

    Args:
        width: of the kernel, as a multiple of the usual one for so many rows.
    """
    terms = cell.terms(level, side)
    effects = terms[1] - terms[0]
    sizes = np.abs(effects)
    needed = -terms.min(0).sum() - _ROUNDING * sizes.mean()
    if needed <= 0 or not sizes.any():
        return None
    signs = np.sign(effects)
    order = np.flatnonzero(sizes)
    order = order[np.argsort(-(signs * margins)[order])]
    ranked = (signs * margins)[order]
    sizes = sizes[order]
    reached = np.cumsum(sizes)
    deciding = min(int(np.searchsorted(reached, needed)), len(order) - 1)

    share = min(needed / reached[-1], 1)
    samples = width * len(order) ** (2 / 3) * np.sqrt(share * (1 - share))
    bandwidth = max(samples, _NARROWEST) * sizes.mean()
    middles = reached - sizes / 2
    distances = (middles - middles[deciding]) / bandwidth
    near = np.flatnonzero(np.abs(distances) < 3)
    kernel = sizes[near] * np.exp(-(distances[near] ** 2) / 2)
    kernel /= kernel.sum()

    span = max(bandwidth / 2, sizes.mean())
    ends = np.clip([needed - span, needed + span], middles[0], middles[-1])
    fall = -np.diff(np.interp(ends, middles, ranked)).item() / max(np.diff(ends).item(), span)
    return Quantile(
        exact=float(ranked[deciding]),
        smooth=float(np.interp(needed, middles, ranked)),
        places=order[near],
        weights=kernel * signs[order[near]],
        slope=-fall * side * cell.totals(margins)[1],
    )
