"""Residuals and constraints as one sum of squares: an augmented Lagrangian, free of units.

    ‖r‖² + Σ (cᵢ hᵢ + λᵢ / 2cᵢ)²,   where an inequality's term counts only if it is positive

c gives all constraints' rows one length, and together `stiffness` times the residuals' curvature.
The matrix's columns are in the parameters' `units`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.devices import to_host
from torch_fl._core.optimizer.history import History
from torch_fl._core.optimizer.point import Point
from torch_fl._core.parameters.bounds import Box
from torch_fl._core.parameters.space import Space
from torch_fl._core.types import Array, Mask

from ..step.trials import Attempt
from .units import column_lengths, inverse_units

SOFTEST = 1.0
_SETTLED = 0.1  # a step that gains less than this share of what the violation costs
_SLACK = 1e-3  # a violation that costs less than this share of what a step gains
_FINISHING = 1e-3  # a step that gains less than this share of the merit
_WINDOW = 10  # steps


class Residuals(NamedTuple):
    """One call's, scaled so that their sum of squares is its objective."""

    values: Tensor
    rows: Tensor  # none at a trial point

    @classmethod
    def of(cls, residuals: Tensor, space: Space, rows: Tensor | None = None) -> Self:
        root = residuals.numel() ** 0.5
        values = residuals.detach().flatten().to(space.device, torch.float64) / root
        return cls(values, space.no_rows if rows is None else rows.div_(root))

    def gradient(self) -> Tensor:
        """Of the objective. Autocast leaves a product with `out=` at full precision."""
        out = self.rows.new_empty(self.rows.shape[1])
        return torch.mv(self.rows.T, 2 * self.values.to(self.rows), out=out)


def constraint_rows(point: Point) -> Tensor:
    """A row for each entry, in float64."""
    rows, mix = point.rows.double(), point.jacobian.mix
    return rows if mix is None else torch.from_numpy(mix).to(rows) @ rows


class Merit:
    def __init__(
        self,
        point: Point,
        attempt: Attempt,
        box: Box | None,
        history: History,
        state: dict[str, Any],
    ) -> None:
        self._point, self._state, self.eps = point, state, max(point.eps, point.space.eps)
        layout, rows = point.layout, constraint_rows(point)
        parts = [*(part.rows for part in point.extras), rows]
        self.matrix = rows.new_empty(sum(map(len, parts)), rows.shape[1], dtype=torch.float64)
        for target, part in zip(self.matrix.split(list(map(len, parts))), parts, strict=True):
            target.copy_(part)
        self._split = len(self.matrix) - layout.size

        is_stuck, is_known = state.get("is_stuck", False), "columns" in state
        self._misfit = sum(float(part.values.square().sum()) for part in point.extras) ** 0.5
        jacobians = self.matrix[: self._split], self.matrix[self._split :]
        columns = to_host(column_lengths(*jacobians))
        bends = partial(self._bends, attempt, box)
        columns = inverse_units(columns, self._misfit, point.space, bends, state)
        state["columns"] = columns = _steadied(columns, state.get("columns", 0.0), is_stuck)
        self.units = self._tensor(1 / np.where(columns > 0, columns, 1))
        self.position = point.space.position() * self._tensor(columns)
        self.matrix *= self.units

        lengths = to_host(self.matrix.norm(dim=1))
        # Format 3 has no columns, and its lengths are in the user's units.
        last = (state["size"], history.recall(layout, "length")) if is_known else (0.0, 0.0)
        size = _steadied(np.linalg.norm(lengths[: self._split]), last[0], is_stuck)
        self.size = state["size"] = float(size) or 1.0
        self._lengths = _steadied(lengths[self._split :], last[1], is_stuck)
        live = (self._lengths > 0) & point.observed
        share = self.size * (state.get("stiffness", SOFTEST) / max(live.sum(), 1)) ** 0.5
        self._weights = np.divide(share, self._lengths, out=np.zeros(layout.size), where=live)
        self.matrix[self._split :] *= self._tensor(self._weights)[:, None]
        self.lengths = self._tensor(lengths * np.concatenate([np.ones(self._split), self._weights]))

        self._carried = history.recall(layout, "carried")
        self._shifts = self._carried * self._lengths * live / (2 * share)
        self._spared = (1 - point.gain(1.0)) * point.values
        one_sided = np.concatenate([np.zeros(self._split, bool), ~layout.equality])
        self.one_sided = self._tensor(one_sided)
        self.start = self.terms(point.extras, point.values)

    def terms(self, residuals: Sequence[Residuals], values: Array) -> Tensor:
        """The numbers whose squares are summed."""
        shifted = self._tensor(self._weights * (values - self._spared) + self._shifts)
        terms = torch.cat([*(part.values for part in residuals), shifted])
        if len(terms) != len(self.matrix):
            raise ValueError(
                "The closure gave another number of residuals at a trial point. Choose the points "
                "outside the closure."
            )
        return terms

    def multipliers(self, terms: Tensor) -> Array:
        """Those at which the terms that count are in balance with the objective."""
        return 2 * self._weights * to_host(terms[self._split :])

    def adapt(self, terms: Tensor, gain: float, is_visible: bool) -> tuple[dict[str, Array], Mask]:
        """What to remember of each entry after a step to `terms`, and which cannot be met.

        While steps still gain much, the constraints are a mild penalty, which nearly dependent
        rows cannot upset. Only the violation that then remains raises λ and the stiffness.
        """
        point, state, eps = self._point, self._state, self.eps
        shifts = to_host(terms[self._split :])
        stiffness, distance = state.get("stiffness", SOFTEST), self._distance(terms)
        cost = stiffness * (distance * self.size) ** 2
        scale = self._scale()
        total = float(terms @ terms)
        is_finishing = gain < _FINISHING * total or not is_visible
        is_settled = gain < max(_SETTLED * cost, _FINISHING**2 * total) or not is_visible
        stiffest, is_stuck = eps**-0.5, False
        if is_finishing and is_settled and distance > eps * scale:
            left, state["distance"] = distance / state.get("distance", 10 * distance), distance
            is_stuck = stiffness == stiffest and left > 0.99 and gain < eps**0.5 * cost
            stiffness = min(10 * stiffness, stiffest) if left > 0.01 else stiffness
        elif not is_finishing and cost < _SLACK * gain:
            stiffness = max(stiffness / 2, state.get("softest", SOFTEST))
        if self._has_levelled_off(distance) and distance > eps * scale:
            stiffness = state["softest"] = min(10 * stiffness, stiffest)
        if not is_stuck and (is_finishing or shifts @ shifts < self._shifts @ self._shifts):
            self._carried = self.multipliers(terms)
        state.update(stiffness=stiffness, is_stuck=is_stuck)
        is_clear = point.layout.violations(point.values) > eps**0.5 * scale * self._lengths
        unmet = is_clear & (is_stuck | (self._lengths == 0))
        return {"carried": self._carried, "length": self._lengths}, unmet

    def is_feasible(self, terms: Tensor, tolerance: float) -> bool:
        """Whether the constraints hold, and no multiplier acts on one that has room."""
        allowed = tolerance * self._misfit / self.size + 16 * self.eps * self._scale()
        return self._distance(terms) <= allowed

    def _bends(self, attempt: Attempt, box: Box | None, at: int, distance: float) -> bool:
        """Whether moving one parameter downhill does not do what its column says."""
        point, column = self._point, self.matrix[: self._split, at]
        start, x = torch.cat([part.values for part in point.extras]), point.space.position()
        moved = x.clone()
        moved[at] -= distance * torch.sign(column @ start)
        moved = moved if box is None else moved.clamp(*box)
        expected = column * (moved[at] - x[at])
        if not expected.isfinite().all():
            return True
        found = torch.cat([part.values for part in attempt(moved).extras])
        point.space.assign(x)
        return (
            found.shape != start.shape or not (found - start).dist(expected) <= expected.norm() / 2
        )

    def _distance(self, terms: Tensor) -> float:
        """From the constraints, as a mean."""
        missed = np.linalg.norm(to_host(terms[self._split :]) - self._shifts)
        return float(missed / self._state.get("stiffness", SOFTEST) ** 0.5 / self.size)

    def _scale(self) -> float:
        return float(self.position.norm()) + self._misfit / self.size

    def _has_levelled_off(self, distance: float) -> bool:
        """On points drawn anew, every step gains much and yet the objective stands still.

        It says so once in a window, and again only after that has halved the distance.
        """
        state = self._state
        state["window"] = [*state.get("window", []), [self._misfit**2, distance]]
        if len(state["window"]) < _WINDOW:
            return False
        objective, distance = np.mean(state.pop("window"), 0).tolist()
        before, state["objective"] = state.get("objective", np.inf), objective
        is_falling = objective < (1 - _WINDOW * _FINISHING) * before
        if is_falling or distance > state.get("level_at", np.inf) / 2:
            return False
        state["level_at"] = distance
        return True

    def _tensor(self, array: Array | Mask) -> Tensor:
        return torch.from_numpy(array).to(self._point.space.device)


def _steadied(length: Any, last: Any, is_stuck: bool) -> Any:
    """Weights that followed every change would let the steps go round in circles.

    Nor may a gradient that vanishes on the way give its row an endless weight.
    """
    return np.maximum(length, np.where((length < last / 4) & (not is_stuck), last / 2, last))
