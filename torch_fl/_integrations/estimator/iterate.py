"""A linear model's weights, with what a step needs to know about its decisions."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from torch_fl._core.types import Array, Indices

from .logistic import Logistic
from .quantiles import Cell, Quantile, quantile
from .windows import Edge, Window

_MOST_ROWS = 600  # of a step's QP
_LARGE = 30  # rows, from which a cell's margins have a spread of their own
_TRUST = 0.3  # the most by which a step may change the margins, as a share of their size
_TINY = 1e-300


class Row(NamedTuple):
    """One edge of a window, for one cell."""

    window: int
    edge: Edge
    cell: Cell
    quantile: Quantile


class Iterate:
    """A row's margin is how far its cell's class leads the best of the others.

    Attributes:
        margins: for each window and each of its cells.
        holds: whether the decisions meet the bound.
    """

    def __init__(self, problem: Logistic, windows: list[Window], weights: Array) -> None:
        self.problem = problem
        self.windows = windows
        self.weights = weights
        self.logits = problem.logits(weights)
        order = np.argsort(-self.logits, 1)
        self._first = order[:, 0]
        self._second = order[:, 1]
        self.margins = [[self._leads(self.logits, cell) for cell in own.cells] for own in windows]
        self.holds = all(map(Window.holds, windows, self.margins))
        self.error = problem.error(self.logits)

    def moved(self, step: Array) -> "Iterate":
        return Iterate(self.problem, self.windows, self.weights + step)

    def rows(self, width: float) -> list[Row]:
        """Return the constraints that some decisions would break, the worst first."""
        rows = []
        for number, window in enumerate(self.windows):
            for cell, margins in zip(window.cells, self.margins[number], strict=True):
                for edge in window.edges():
                    found = quantile(cell, margins, edge.level, edge.side, width)
                    if found is not None:
                        rows.append(Row(number, edge, cell, found))
        return sorted(rows, key=lambda row: row.quantile.exact)[:_MOST_ROWS]

    def spreads(self, rows: list[Row]) -> Array:
        """Return the standard deviation of each row's margins, or of all if its cell is small."""
        overall = self.logits.std()
        return np.array(
            [
                self._leads(self.logits, row.cell).std() if _is_large(row.cell) else overall
                for row in rows
            ]
        )

    def jacobian(self, rows: list[Row]) -> Array:
        """Return the quantiles' gradients, as (outputs, rows, features).

        Smaller logits bring every quantile toward 0, and change no decision. So these are the
        gradients of each quantile over its cell's spread, times that spread.
        """
        problem = self.problem
        samples = [row.cell.rows[row.quantile.places] for row in rows]
        shares = []
        for row, own in zip(rows, samples, strict=True):
            classes = row.cell.classes[row.quantile.places]
            contrast = problem.one_hot(classes) - problem.one_hot(self._rivals(own, classes))
            shares.append(row.quantile.weights[:, None] * contrast)
        jacobian = problem.sums(samples, shares)
        along_the_weights = np.einsum("orf,fo->r", jacobian, self.weights)
        return jacobian - along_the_weights[:, None] * self._log_spread_gradients(rows)

    def trusted_share(self, step: Array) -> float:
        """Return the multiple of `step` up to which the quantiles should be about linear."""
        change = self.problem.logits(step)
        pairs = [(self.logits, change)]
        for window, margins in zip(self.windows, self.margins, strict=True):
            for cell, own in zip(window.cells, margins, strict=True):
                if _is_large(cell):
                    pairs.append((own, self._leads(change, cell)))
        ratios = [np.linalg.norm(old) / (np.linalg.norm(moved) + _TINY) for old, moved in pairs]
        return _TRUST * float(min(ratios))

    def _log_spread_gradients(self, rows: list[Row]) -> Array:
        everyone = np.arange(len(self.logits))
        # A cell's two edges share one gradient, and so do all small cells.
        keys = [row.cell.name if _is_large(row.cell) else "" for row in rows]
        members = {
            key: row.cell.rows if key else everyone for key, row in zip(keys, rows, strict=True)
        }
        shares = []
        for own in members.values():
            centred = self.logits[own] - self.logits[own].mean(0)
            centred -= centred.mean(1, keepdims=True)
            shares.append(centred / (np.square(centred).sum() + _TINY))
        places = {key: place for place, key in enumerate(members)}
        return self.problem.sums(list(members.values()), shares)[:, [places[key] for key in keys]]

    def _rivals(self, rows: Indices, classes: Indices) -> Indices:
        return np.where(self._first[rows] == classes, self._second[rows], self._first[rows])

    def _leads(self, logits: Array, cell: Cell) -> Array:
        rivals = self._rivals(cell.rows, cell.classes)
        return logits[cell.rows, cell.classes] - logits[cell.rows, rivals]


def by_window(rows: list[Row], numbers: list[float], window_count: int) -> Array:
    """Return a (rows, windows) matrix that has each row's number in its window's column."""
    places = np.arange(len(rows)), [row.window for row in rows]
    return sparse.coo_array((numbers, places), (len(rows), window_count)).toarray()


def _is_large(cell: Cell) -> bool:
    return len(cell.rows) >= _LARGE
