"""The directions that a Jacobian tells apart."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

_BLUR = 8  # a singular value below this many roundings of the largest is taken for 0


class Spectrum(NamedTuple):
    """A singular value decomposition, without what the matrix's rounding `eps` explains."""

    left: Tensor
    values: Tensor
    right: Tensor

    @classmethod
    def of(cls, matrix: Tensor, eps: float) -> Self:
        """The matrix comes from one whose rows or columns have a length of 1."""
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        own = torch.finfo(matrix.dtype).eps * max(matrix.shape) ** 0.5
        rank = int((values > _BLUR * max(eps, own) * values[:1].clamp(min=1)).sum())
        return cls(left[:, :rank], values[:rank], right[:rank])
