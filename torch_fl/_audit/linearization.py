"""The Gram matrix of some entries' gradients on all the data, and steps along those gradients."""

import math
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor
from torch.nn import functional as F

from .._autograd.rows import Differentiator
from .._constraints.evaluation import check_gradient
from .._parameters.replicas import Replicas
from .._torch_internals import has_compiled
from .._types import Array
from .audit import Audit, Listed
from .metric import Metric
from .passes import Passes

_MOST_ENTRIES = 2000  # in one QP
_MOST_ROWS = 128  # in one backward pass
_OVERSAMPLING = 16  # columns of a sketch, for each of its rows


def most_entries(metric: Metric, memory_limit: float) -> int:
    numbers = memory_limit / 2 / metric.space.dtype.itemsize
    whole, sketched = numbers / metric.space.whole_size, math.sqrt(numbers / _OVERSAMPLING)
    return int(min(max(whole, sketched, 1), _MOST_ENTRIES))


class Linearization:
    """Half of the memory limit is for the Jacobian, and half for one batch's part in it.

    A Jacobian that does not fit is folded to fewer columns, with random signs. That keeps its Gram
    matrix nearly as it is, and the step then takes a pass of its own.

    Args:
        mixes: for each constraint, the chosen entries in its pool's terms.
    """

    def __init__(
        self,
        passes: Passes,
        audit: Audit,
        mixes: dict[str, sparse.csr_array],
        metric: Metric,
        memory_limit: float,
    ) -> None:
        self._passes, self._pools, self._metric = passes, audit.pools, metric
        space = metric.space
        self._differentiator = Differentiator(Replicas(None if space.sharded else False))
        bases, factors = zip(*map(_factored, mixes.values()), strict=True)
        self._factor = sparse.block_diag(factors, "csr")
        basis, ends = sparse.block_diag(bases, "csc"), np.cumsum([b.shape[1] for b in bases])
        self._basis = {
            name: basis[:, end - own.shape[1] : end].tocsr()
            for name, own, end in zip(mixes, bases, ends, strict=True)
        }
        numbers, count = memory_limit / 2 / space.dtype.itemsize, basis.shape[0]
        self._chunk = int(min(max(numbers / space.whole_size, 1), _MOST_ROWS))
        self._is_whole = count * space.whole_size <= max(numbers, space.whole_size)
        if self._is_whole:
            self._rows = self._summed(self._basis, space.size, lambda rows: rows)
        else:
            width = int(max(numbers / count, _OVERSAMPLING))
            self._rows = self._summed(self._basis, width, _folding(metric.roots, width))
        gram = self._rows.new_zeros(count, count, dtype=torch.float64)
        for block in self._rows.split(max(2**18 // max(count, 1), 256), 1):
            gram.addmm_(wide := block.double(), wide.T)
        self.gram: Array = self._factor @ (self._factor @ space.total(gram)).T

    def step(self, multipliers: Array) -> Tensor:
        """The change of the weights that lowers the entries by `gram` @ `multipliers`."""
        weights, roots = multipliers @ self._factor, self._metric.roots
        if self._is_whole:
            on_rows = torch.from_numpy(weights).to(roots)
            return -roots * torch.mv(self._rows.T, on_rows, out=torch.empty_like(roots))
        joined = {name: sparse.csr_array(weights[None] @ own) for name, own in self._basis.items()}
        return -roots * self._summed(joined, len(roots), lambda rows: rows)[0]

    def _summed(
        self, basis: dict[str, sparse.csr_array], width: int, fold: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Over all batches: the gradients of `basis` @ terms, scaled by the metric and folded."""
        space, passes = self._metric.space, self._passes
        total = space.no_rows.new_zeros(next(iter(basis.values())).shape[0], width)

        def take(constraints: Listed, size: int) -> None:
            sources, seeds = [], []
            for name, constraint, _ in constraints:
                if name in basis:
                    source, to_terms = self._pools[name].source(constraint, size)
                    sources.append(source)
                    seeds.append(basis[name] @ to_terms * (passes.share if size else 0))
                    check_gradient(name, source, torch.tensor(bool(seeds[-1].count_nonzero())))
            reach = sum((abs(own).sum(1) for own in seeds), np.zeros(len(total)))
            live = np.flatnonzero(reach + space.sharded)  # the shards' passes must be the same
            for start in range(0, len(live), self._chunk):
                ids = live[start : start + self._chunk]
                rows = self._rows_of(sources, [own[ids] for own in seeds])
                total.index_add_(0, torch.from_numpy(ids).to(space.device), fold(rows))

        # Code that was compiled without the optimizers' settings allows one backward pass only.
        with torch.compiler.set_stance("force_eager") if has_compiled() else nullcontext():
            passes.differentiate(take)
        return total.mul_(passes.replicas.count) if space.sharded else passes.replicas.sum_(total)

    def _rows_of(self, sources: list[Tensor], seeds: list[sparse.csr_array]) -> Tensor:
        def dense(span: slice) -> list[Tensor]:
            return [torch.from_numpy(own[span].toarray()) for own in seeds]

        rows = self._differentiator.rows(sources, seeds[0].shape[0], dense, self._metric.space)
        return rows.matrix.mul_(self._metric.roots)


def _factored(mix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Some independent rows of `mix`, and the factor that makes all its rows of them."""
    used = np.unique(mix.indices)
    if mix.nnz == len(used) == mix.shape[0]:
        return mix, sparse.eye_array(mix.shape[0], format="csr")
    dense = mix[:, used].toarray()
    triangle, order = linalg.qr(dense.T, mode="r", pivoting=True)
    chosen = order[: max(np.sum(np.abs(triangle.diagonal()) > 1e-10), 1)]
    return mix[chosen], sparse.csr_array(linalg.lstsq(dense[chosen].T, dense.T)[0].T)


def _folding(like: Tensor, width: int) -> Callable[[Tensor], Tensor]:
    generator = torch.Generator().manual_seed(0)  # the same in every process
    signs = torch.randint(2, like.shape, generator=generator, dtype=torch.int8).to(like.device)
    signs = 2 * signs - 1

    def fold(rows: Tensor) -> Tensor:
        whole = len(like) // width * width
        rows = rows.mul_(signs)
        rest = F.pad(rows[:, whole:], (0, width - len(like) + whole))
        return rest + rows[:, :whole].unflatten(1, (whole // width, width)).sum(1)

    return fold
