"""Damped linear least squares, min ‖b + A d‖² + μ‖d‖², on some of A's rows and columns."""

from collections.abc import Callable

import torch
from torch import Tensor

Solve = Callable[[Tensor], Tensor]  # from b to d

_QR_UP_TO = 3e7  # operations
_NARROW = 30  # columns, for which QR costs little more than their derivatives did
_PANEL = 256  # rows


class DampedSystem:
    """Keeps the last Gram matrix and the last factor, as a step's solves differ little."""

    def __init__(self, matrix: Tensor, lasting: int) -> None:
        """The first `lasting` rows take part in every solve."""
        self._matrix, self._lasting = matrix, lasting
        self._is_tall = len(matrix) > matrix.shape[1]
        self._gram: tuple[Tensor, Tensor] | None = None
        self._last: tuple[Tensor, float, Solve] | None = None

    def solve(self, b: Tensor, rows: Tensor, columns: Tensor, damping: float) -> Tensor:
        """d is 0 outside `columns`. Raises `LinAlgError` if rounding outweighs the damping."""
        chosen = torch.cat([rows, columns])
        if not (self._last and self._last[1] == damping and self._last[0].equal(chosen)):
            self._last = None  # before the next factor is made
            height, width = self._matrix.shape
            factor = self._in_columns if self._is_tall else self._in_rows
            if (height + width) * width**2 <= _QR_UP_TO or width <= _NARROW:
                factor = self._by_qr
            self._last = chosen, damping, factor(rows, columns, damping)
        return self._last[2](b * rows) * columns

    def _by_qr(self, rows: Tensor, columns: Tensor, damping: float) -> Solve:
        """It keeps the digits that a Gram matrix loses, and small problems can afford it."""
        ridge = torch.diag(self._matrix.new_full(columns.shape, damping**0.5))
        q, r = torch.linalg.qr(torch.cat([self._matrix * rows[:, None] * columns, ridge]))
        return lambda b: (
            -torch.linalg.solve_triangular(r, (b @ q[: len(b)])[:, None], upper=True)[:, 0]
        )

    def _in_rows(self, rows: Tensor, columns: Tensor, damping: float) -> Solve:
        """d = −Aᵀ(A Aᵀ + μ)⁻¹ b."""
        matrix = self._matrix
        if not (self._gram and self._gram[0].equal(columns)):
            self._gram = columns, _lower_gram(matrix if columns.all() else matrix[:, columns])
        inverse = _inverse(self._gram[1], rows, damping)
        return lambda b: -inverse(b) @ matrix

    def _in_columns(self, rows: Tensor, columns: Tensor, damping: float) -> Solve:
        """d = −(AᵀA + μ)⁻¹ Aᵀb."""
        matrix, lasting = self._matrix, self._lasting
        self._gram = self._gram or (columns, _lower_gram(matrix[:lasting].T))
        gram, others = self._gram[1], matrix[lasting:][rows[lasting:]]
        inverse = _inverse(gram + _lower_gram(others.T) if len(others) else gram, columns, damping)
        return lambda b: -inverse(b @ matrix)


def _lower_gram(matrix: Tensor) -> Tensor:
    """The lower triangle of M Mᵀ, for about half the work of the whole."""
    gram = matrix.new_zeros(len(matrix), len(matrix))
    for start in range(0, len(matrix), _PANEL):
        end = start + _PANEL
        torch.mm(matrix[start:end], matrix[:end].T, out=gram[start:end, :end])
    return gram


def _inverse(gram: Tensor, chosen: Tensor, damping: float) -> Solve:
    """Of the chosen block plus μ, with zeros around it."""
    block = gram.clone() if chosen.all() else gram[chosen][:, chosen]
    block.diagonal().add_(damping)
    upper = torch.linalg.cholesky(block.T, upper=True)  # which reads only our lower triangle

    def times(vector: Tensor) -> Tensor:
        # `torch.cholesky_solve` would copy the factor for each solve, and be several times slower.
        half = torch.linalg.solve_triangular(upper.T, vector[chosen, None], upper=False)
        whole = torch.linalg.solve_triangular(upper, half, upper=True)
        return torch.zeros_like(vector).masked_scatter_(chosen, whole)

    return times
