"""Products with the Jacobian. Its rows are never copied whole."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..devices import CPU, like, widest_float
from ..parameters.space import Space
from ..types import Array

_BLOCK_ELEMENTS = 2**18  # these fit a CPU's cache
_BLOCK_ELEMENTS_ON_A_DEVICE = 2**23  # with fewer, launching the kernels would take most of the time


@dataclass
class Jacobian:
    """J = mix @ rows, where no `mix` is the identity.

    The products write to `out=` or in place, which autocast leaves at full precision.
    """

    rows: Tensor
    mix: Array | None
    space: Space

    def times(self, vector: Tensor) -> Array:
        product = torch.mv(self.rows, vector, out=vector.new_empty(len(self.rows)))
        return self.mixed(self.space.total(product))

    def add_transposed(self, vector: Tensor, weights: Array) -> Tensor:
        """`vector` + Jᵀ`weights`, as a new tensor."""
        if not weights.any():
            return vector.clone()
        on_rows = like(weights if self.mix is None else weights @ self.mix, vector)
        return torch.addmv(vector, self.rows.T, on_rows, out=torch.empty_like(vector))

    def gram(self, diagonal: Tensor, *others: Tensor, dtype: torch.dtype = torch.float64) -> Array:
        """A diag(`diagonal`) Aᵀ, where A is J with the rows of `others` below it."""
        count = len(self.rows) + sum(map(len, others))
        gram = torch.zeros(count, count, dtype=dtype, device=self._workplace(dtype))
        for block in self._blocks(diagonal, others, dtype):
            gram.addmm_(block, block.T)
        total = self.space.total(gram) * (1.0 if diagonal.dim() else float(diagonal))
        return self.mixed(self.mixed(total).T)

    def gram_diagonal(self, diagonal: Tensor) -> Array:
        if self.mix is not None:
            of_rows = Jacobian(self.rows, None, self.space).gram(diagonal)
            return ((self.mix @ of_rows) * self.mix).sum(1)
        device = self._workplace(torch.float64)
        squares = torch.zeros(len(self.rows), dtype=torch.float64, device=device)
        for block in self._blocks(diagonal, (), torch.float64):
            squares += block.square_().sum(1)
        return self.space.total(squares) * (1.0 if diagonal.dim() else float(diagonal))

    def mixed(self, of_rows: Array) -> Array:
        """Apply `mix` to the leading entries, which belong to the rows, and keep the rest."""
        if self.mix is None:
            return of_rows
        count = len(self.rows)
        return np.concatenate([self.mix @ of_rows[:count], of_rows[count:]])

    def _workplace(self, dtype: torch.dtype) -> torch.device:
        """Return the rows' device, or the CPU if that device lacks the dtype."""
        device = self.rows.device
        return device if dtype.itemsize <= widest_float(device).itemsize else CPU

    def _blocks(
        self, diagonal: Tensor, others: tuple[Tensor, ...], dtype: torch.dtype
    ) -> Iterator[Tensor]:
        """Yield blocks of columns, scaled by the root of `diagonal` if it is a vector."""
        matrices = (self.rows, *others)
        heights = [len(matrix) for matrix in matrices]
        length = self.rows.shape[1]
        elements = _BLOCK_ELEMENTS if self.rows.is_cpu else _BLOCK_ELEMENTS_ON_A_DEVICE
        width = max(256, elements // max(sum(heights), 1))
        device = self._workplace(dtype)
        buffer = torch.empty(sum(heights), min(width, length), dtype=dtype, device=device)
        for start in range(0, length, width):
            columns = slice(start, start + width)
            block = buffer[:, : length - start]
            for target, matrix in zip(block.split(heights), matrices, strict=True):
                target.copy_(matrix[:, columns].to(device))
            if diagonal.dim():
                block.mul_(diagonal[columns].to(device).to(dtype).sqrt())
            yield block
