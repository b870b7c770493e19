"""The gradients of some entries and of the loss on all the data, in the metric's coordinates."""

import math
from contextlib import nullcontext

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor
from torch.nn import functional as F

from torch_fl._core.autograd.rows import Differentiator
from torch_fl._core.constraints.evaluation import check_gradient
from torch_fl._core.devices import like, to_device
from torch_fl._core.parameters.replicas import Replicas
from torch_fl._core.qp.jacobian import Jacobian
from torch_fl._core.torch_internals import has_compiled
from torch_fl._core.types import Array

from ..data.passes import Passes, Values
from ..pooling.pool import Listed
from .metric import StepMetric
from .point import AuditedPoint

_MOST_ROWS_A_PASS = 128  # in one backward pass
_OVERSAMPLING = 16  # columns of a sketch, for each of its rows
_DEPENDENT = 1e-10  # the pivot below which a row is a combination of others


def whole_rows(metric: StepMetric) -> int:
    """Return how many gradients fit into half of the memory limit."""
    return int(_numbers_that_fit(metric) / metric.space.whole_size)


def most_rows(metric: StepMetric) -> int:
    """Return how many rows fit there, whole or as a sketch."""
    sketched_rows = int(math.sqrt(_numbers_that_fit(metric) / _OVERSAMPLING))
    return max(whole_rows(metric), sketched_rows, 1)


def _numbers_that_fit(metric: StepMetric) -> float:
    return metric.memory_limit / 2 / metric.space.dtype.itemsize


class Linearization:
    """The Jacobian of some rows on all the data, with its Gram matrix in `gram`.

    Half of the memory limit is for the Jacobian, and half for one batch's part in it.

    A Jacobian that does not fit is folded to fewer columns, with random signs. That keeps its Gram
    matrix nearly as it is, and each combination of its rows then takes a pass of its own.

    Args:
        rows: combinations of the point's entries. The first `singles` may depend on each other,
            as the two sides of a gap do, and then share backward passes.
        with_loss: whether the loss's gradient is a further row, the last.
    """

    def __init__(
        self,
        passes: Passes,
        metric: StepMetric,
        point: AuditedPoint,
        rows: sparse.csr_array,
        singles: int,
        with_loss: bool = False,
    ) -> None:
        self._passes = passes
        self._metric = metric
        self._audit = point.audit
        self._with_loss = with_loss
        space = metric.space
        self._differentiator = Differentiator(Replicas(None if space.sharded else False))
        self._chunk = min(max(whole_rows(metric), 1), _MOST_ROWS_A_PASS)

        # Each entry is a combination of its pool's terms, and only terms are differentiated.
        term_starts = np.cumsum([0, *(mix.shape[1] for mix in point.mixes)])
        in_terms = sparse.csr_array(rows @ sparse.block_diag(point.mixes, "csr"))
        in_terms.eliminate_zeros()
        used = set(np.searchsorted(term_starts, in_terms.indices, "right") - 1)
        self._term_starts = {
            name: term_starts[number]
            for number, name in enumerate(point.audit.pools)
            if number in used
        }
        basis, factor = _factored(in_terms[:singles])
        self._basis = sparse.vstack([basis, in_terms[singles:]], "csr")
        others = sparse.eye_array(rows.shape[0] - singles + with_loss)
        self._factor = sparse.block_diag([factor, others], "csr")  # from the basis to the rows

        count = self._basis.shape[0] + with_loss
        self.is_whole = count <= max(whole_rows(metric), 1)
        width = space.size
        if not self.is_whole:
            width = max(int(_numbers_that_fit(metric) / count), _OVERSAMPLING)
        loss_weights = np.eye(1, count, count - 1)[0] * with_loss  # the loss is the last row
        self._rows = self._summed(_padded(self._basis, count), loss_weights, width)
        basis_gram = Jacobian(self._rows, None, space).gram(space.no_rows.new_ones(()))
        self.gram: Array = self._factor @ (self._factor @ basis_gram).T

    def products(self, vectors: list[Tensor]) -> Array:
        """Return each row's product with each of some vectors. The Jacobian must be whole."""
        columns = torch.stack([torch.mv(self._rows, vector) for vector in vectors], 1)
        return self._factor @ self._metric.space.total(columns)

    def combined(self, weights: Array) -> Tensor:
        """Return the sum of the rows, each times its weight."""
        on_basis = weights @ self._factor
        roots = self._metric.roots
        if self.is_whole:
            on_rows = like(on_basis, roots)
            return torch.mv(self._rows.T, on_rows, out=torch.empty_like(roots))
        on_terms = sparse.csr_array(on_basis[None, : self._basis.shape[0]] @ self._basis)
        return self._summed(on_terms, on_basis[-1:] * self._with_loss, len(roots))[0]

    def _summed(self, on_terms: sparse.csr_array, on_loss: Array, width: int) -> Tensor:
        """Return the gradients of combinations of the terms and the loss, in `width` columns."""
        space = self._metric.space
        total = space.no_rows.new_zeros(len(on_loss), width)
        signs = None if width == space.size else _signs(self._metric.roots)

        def add(source: Tensor, seeds: sparse.csr_array, rows: np.ndarray) -> None:
            for start in range(0, len(rows), self._chunk):
                chunk = rows[start : start + self._chunk]
                gradients = self._gradients(source, seeds[chunk])
                if signs is not None:
                    gradients = _folded(gradients.mul_(signs), width)
                total.index_add_(0, to_device(chunk, space.device), gradients)

        def take(values: Values, share: float) -> None:
            source, to_terms = self._source(values.constraints)
            seeds = sparse.csr_array(on_terms @ to_terms * share)
            if source.requires_grad:
                # The shards of a model must all take the same backward passes.
                row_sizes = abs(on_terms if space.sharded else seeds).sum(1)
                add(source, seeds, np.flatnonzero(row_sizes))
            if values.loss is not None and values.loss.requires_grad:
                weight = share * values.rows / self._audit.loss_rows
                loss_seeds = sparse.csr_array(weight * on_loss[:, None])
                add(values.loss, loss_seeds, np.flatnonzero(on_loss))

        # Code that was compiled without the optimizers' settings allows one backward pass only.
        with torch.compiler.set_stance("force_eager") if has_compiled() else nullcontext():
            self._passes.differentiate(take, self._with_loss)
        replicas = self._passes.replicas
        return total.mul_(replicas.count) if space.sharded else replicas.sum_(total)

    def _source(self, constraints: Listed) -> tuple[Tensor, sparse.csr_array]:
        """Return one tensor with all that a batch adds to the terms, and the map to those."""
        values = [self._metric.space.no_rows.new_zeros(0)]
        terms = [np.zeros(0, np.intp)]
        places = [np.zeros(0, np.intp)]
        weights: list[Array] = [np.zeros(0)]
        length = 0
        for name, constraint, _ in constraints:
            if name not in self._term_starts:
                continue
            source = self._audit.pools[name].source(constraint)
            check_gradient(name, source.values, torch.from_numpy(source.weights != 0))
            values.append(source.values.reshape(-1).to(values[0].device))
            terms.append(source.terms + self._term_starts[name])
            places.append(source.places + length)
            weights.append(source.weights)
            length += source.values.numel()
        coordinates = np.concatenate(terms), np.concatenate(places)
        shape = self._basis.shape[1], length
        return torch.cat(values), sparse.csr_array((np.concatenate(weights), coordinates), shape)

    def _gradients(self, source: Tensor, seeds: sparse.csr_array) -> Tensor:
        def dense(span: slice) -> list[Tensor]:
            return [torch.from_numpy(seeds[span].toarray())]

        rows = self._differentiator.rows([source], seeds.shape[0], dense, self._metric.space)
        return rows.matrix.mul_(self._metric.roots)


def _factored(rows: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return some independent rows, and the factor that makes all the rows of them."""
    used = np.unique(rows.indices)
    if rows.nnz == len(used) == rows.shape[0]:
        return rows, sparse.eye_array(rows.shape[0], format="csr")
    dense = rows[:, used].toarray()
    triangle, order = linalg.qr(dense.T, mode="r", pivoting=True)
    rank = max(np.sum(np.abs(triangle.diagonal()) > _DEPENDENT), 1)
    chosen = order[:rank]
    factor = linalg.lstsq(dense[chosen].T, dense.T)[0].T
    # Rounding would mix constraints whose units are far apart.
    return rows[chosen], sparse.csr_array(np.where(np.abs(factor) > _DEPENDENT, factor, 0))


def _padded(rows: sparse.csr_array, count: int) -> sparse.csr_array:
    padded = rows.copy()
    padded.resize(count, rows.shape[1])
    return padded


def _signs(vector: Tensor) -> Tensor:
    """Return a fixed random sign for each element."""
    generator = torch.Generator().manual_seed(0)  # the same in every process
    bits = torch.randint(2, vector.shape, generator=generator, dtype=torch.int8, device="cpu")
    return 2 * bits.to(vector.device) - 1


def _folded(rows: Tensor, width: int) -> Tensor:
    """Return the sum of the rows' blocks of `width` columns."""
    blocks, rest = divmod(rows.shape[1], width)
    last = F.pad(rows[:, blocks * width :], (0, width - rest))
    return last + rows[:, : blocks * width].unflatten(1, (blocks, width)).sum(1)
