"""Every bound of the estimator, as a window in which all groups' rates must lie.

A floor or a ceiling fixes its window. That of a gap or a ratio may lie anywhere, and its place is
one more variable. So k groups take 2k constraints, and not one for each pair.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torch_fl._bounds import shares
from torch_fl._core.types import Array, Indices

from .quantiles import CEILING, FLOOR, Cell
from .requirement import COMPARISONS, Requirement

_PLACES = np.linspace(0, 1, 2001)


class Edge(NamedTuple):
    side: int
    level: float
    rise: float  # of the level, with the window's top


@dataclass
class Window:
    kind: str
    bound: float
    cells: list[Cell]
    top: float = 1.0  # the upper end, for a gap or a ratio

    def edges(self) -> list[Edge]:
        if self.kind == "floor":
            return [Edge(FLOOR, self.bound, 0)]
        if self.kind == "ceiling":
            return [Edge(CEILING, self.bound, 0)]
        rise = 1 if self.kind == "gap" else self.bound
        return [Edge(FLOOR, float(self._bottom(self.top)), rise), Edge(CEILING, self.top, 1)]

    def lift(self, rise: float) -> None:
        self.top = float(np.clip(self.top + rise, 0, 1))

    def holds(self, margins: list[Array]) -> bool:
        """Return whether the bound holds, wherever the window is."""
        numerators, denominators = self._totals(margins)
        if not denominators.all():
            return False
        rates = numerators / denominators
        if self.kind == "floor":
            return bool(rates.min() >= self.bound)
        if self.kind == "ceiling":
            return bool(rates.max() <= self.bound)
        return bool(rates.min() >= self._bottom(rates.max()))

    def centre(self, margins: list[Array]) -> None:
        """Put the window around the overall rate."""
        numerators, denominators = self._totals(margins)
        overall = numerators.sum() / max(denominators.sum(), np.finfo(float).tiny)
        self.top = min(overall + (overall - self._bottom(overall)) / 2, 1)

    def snap(self, margins: list[Array]) -> None:
        """Move to the nearest place in which each small cell has a rate that it can take."""
        if self.kind not in COMPARISONS:
            return
        steps = [
            cell.possible_rates(own)
            for cell, own in zip(self.cells, margins, strict=True)
            if cell.has_fixed_denominator
        ]
        tops = np.append(self.top, _PLACES)
        fits = np.ones(len(tops), bool)
        for rates in steps:
            highest = rates[np.searchsorted(rates, tops + 1e-12, "right") - 1]
            fits &= highest >= self._bottom(tops)
        self.top = float(tops[np.where(fits, np.abs(tops - self.top), np.inf).argmin()])

    def _bottom(self, top: Array | float) -> Array | float:
        return top - self.bound if self.kind == "gap" else top * self.bound

    def _totals(self, margins: list[Array]) -> Array:
        pairs = zip(self.cells, margins, strict=True)
        return np.transpose([cell.totals(own) for cell, own in pairs])


def windows_of(requirement: Requirement, rows: Indices) -> list[Window]:
    """Return a window for each rate, class and stratum. Cells hold places within `rows`."""
    windows = []
    for cells in _cells(requirement, rows):
        seen = [cell for cell in cells if len(cell.rows)]
        if len(seen) >= (2 if requirement.compares else 1):
            windows.append(Window(requirement.kind, requirement.bound, seen))
    return windows


def cell_sizes(requirement: Requirement, rows: Indices) -> dict[str, int]:
    return {cell.name: len(cell.rows) for cells in _cells(requirement, rows) for cell in cells}


def _cells(requirement: Requirement, rows: Indices) -> Iterator[list[Cell]]:
    """Yield the groups' cells, for each rate, class and stratum."""
    data = requirement.data
    assert data.groups is not None
    labels = data.labels.numpy()[rows]
    weights = data.weights.numpy()[rows]
    groups = data.groups.ids.numpy()[rows]
    strata = np.zeros_like(groups) if data.strata is None else data.strata.ids.numpy()[rows]
    places = [""] if data.strata is None else [f" within {name!r}" for name in data.strata.names]
    for title, rate, classes in _quantities(requirement, labels):
        numerator, denominator = _parts(rate, labels == classes) * weights
        counted = np.flatnonzero(denominator.any(0))
        for place, among in zip(places, _split(counted, strata, len(places)), strict=True):
            members = _split(among, groups, len(data.groups.names))
            yield [
                Cell(
                    f"the {title} of group {name!r}{place}",
                    own,
                    classes[own],
                    numerator[:, own],
                    denominator[:, own],
                )
                for name, own in zip(data.groups.names, members, strict=True)
            ]


def _quantities(
    requirement: Requirement, labels: Indices
) -> Iterator[tuple[str, shares.Rate, Indices]]:
    """Yield each quantity's title, its rate, and the class that it counts for each row."""
    names = requirement.data.classes
    for rate in requirement.rates:
        title = rate.replace("_", " ")
        if len(names) == 2:
            yield title, rate, np.full_like(labels, not requirement.is_flipped)
        elif rate == "error":
            yield title, rate, labels
        else:
            for number, name in enumerate(names.tolist()):
                yield f"{title} for class {name!r}", rate, np.full_like(labels, number)


def _parts(rate: shares.Rate, is_actual: np.ndarray) -> Array:
    """Return what each row adds to a numerator and a denominator, without and with its class."""
    decisions = torch.tensor([0.0, 1.0]).double().view(1, 2, 1).expand(len(is_actual), 2, 1)
    actual = torch.from_numpy(is_actual).double().view(-1, 1, 1)
    numerator, denominator, _ = shares.fraction(rate, decisions, actual, False)
    return np.stack([numerator[..., 0].T.numpy(), denominator[..., 0].T.numpy()])


def _split(rows: Indices, ids: Indices, count: int) -> list[Indices]:
    """Return the rows that have each of `count` ids."""
    rows = rows[np.argsort(ids[rows], kind="stable")]
    return np.split(rows, np.searchsorted(ids[rows], np.arange(1, count)))
