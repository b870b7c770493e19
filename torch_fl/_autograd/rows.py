"""Jacobian rows from autograd: batched where that works and pays, one at a time otherwise."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._parameters.space import Space
from .._torch_internals import is_donated_buffer_error, local
from .._types import Array, Indices
from .graph import Survey, running_statistics_kept

_LOG = logging.getLogger("torch_fl")

# A batched pass saves overhead, not arithmetic, so it stops paying once it outgrows the cache.
_CHUNK_ELEMENTS = 2**20
_CHUNK_ROWS = 128

# For a span of rows: a (rows, elements) matrix for each source, or None if they do not involve it.
Seeds = Callable[[slice], Sequence[Tensor | None]]


class Rows(NamedTuple):
    matrix: Tensor
    eps: float  # the rounding of the least precise operation behind them
    bypassed_ddp: bool  # whether they used up the one reduction that DDP makes


class Differentiator:
    """Takes rows, and remembers the kinds of graph on which a batched pass failed."""

    def __init__(self) -> None:
        self._unbatchable: set[frozenset[str]] = set()

    def rows(self, sources: Sequence[Tensor], count: int, seeds: Seeds, space: Space) -> Rows:
        """Each row is the gradient of the sources, weighted by that row's seeds."""
        rows = torch.empty(count, space.size, dtype=space.dtype, device=space.device)
        survey = Survey(sources)
        through_grad = survey.reentrant or space.sharded
        loop = through_grad or survey.compiled or survey.kinds in self._unbatchable or count == 1
        chunk = 1 if loop else _chunk(survey, space)
        start = 0
        with running_statistics_kept(), _explained_failures():
            while start < count:
                span = slice(start, start + chunk)
                outputs, cotangents = _cotangents(sources, seeds(span))
                try:
                    if not outputs:
                        rows[span] = 0
                    elif through_grad:
                        _backward_into(rows[span], outputs, cotangents, space, survey.leaves())
                    else:
                        _grad_into(rows[span], outputs, cotangents, space)
                    start += chunk
                except Exception as error:  # a custom backward may fail in any way under vmap
                    if chunk == 1:
                        raise
                    _LOG.info("Taking Jacobian rows one at a time. Batched, they gave: %s", error)
                    self._unbatchable.add(survey.kinds)
                    chunk = 1
        return Rows(rows, survey.coarsest_eps(), survey.reentrant and not space.sharded)


def _chunk(survey: Survey, space: Space) -> int:
    """From shapes alone, never from timings, so that runs are reproducible."""
    if survey.tallest_left_factor() > 4096:  # torch batches the backward of A @ w very slowly
        return 1
    return max(1, min(_CHUNK_ROWS, _CHUNK_ELEMENTS // max(space.size, survey.widest())))


def one_hot(sources: Sequence[Tensor], ids: Indices, factors: Array) -> Seeds:
    """Row i is `factors[i]` times the gradient of element `ids[i]` of the joined sources."""

    def seeds(span: slice) -> list[Tensor | None]:
        matrices: list[Tensor | None] = []
        places = ids[span]
        for size in map(torch.numel, sources):
            (mine,) = np.nonzero((places >= 0) & (places < size))
            matrix = np.zeros((len(places), size if len(mine) else 0))
            matrix[mine, places[mine]] = factors[span][mine]
            matrices.append(torch.from_numpy(matrix) if len(mine) else None)
            places = places - size
        return matrices

    return seeds


def _cotangents(
    sources: Sequence[Tensor], matrices: Sequence[Tensor | None]
) -> tuple[list[Tensor], list[Tensor]]:
    outputs, cotangents = [], []
    for source, matrix in zip(sources, matrices, strict=True):
        if matrix is not None and source.requires_grad:
            outputs.append(source)
            cotangents.append(matrix.to(source).view(len(matrix), *source.shape))
    return outputs, cotangents


def _grad_into(rows: Tensor, outputs: list[Tensor], cotangents: list[Tensor], space: Space) -> None:
    batched = len(rows) > 1
    grads = torch.autograd.grad(
        outputs,
        space.params,
        cotangents if batched else [cotangent[0] for cotangent in cotangents],
        retain_graph=True,
        allow_unused=True,
        is_grads_batched=batched,
    )
    _write(rows, grads, space)


def _backward_into(
    row: Tensor, outputs: list[Tensor], cotangents: list[Tensor], space: Space, leaves: list[Tensor]
) -> None:
    """FSDP2 and reentrant checkpoints deliver gradients to `.grad` only, so borrow it."""
    touched = space.params + ([] if space.sharded else leaves)
    borrowed = {tensor: tensor.grad for tensor in touched}
    try:
        for tensor in borrowed:
            tensor.grad = None
        torch.autograd.backward(outputs, [c[0] for c in cotangents], retain_graph=True)
        grads = [p.grad for p in space.params]
        if space.sharded and all(grad is None for grad in grads):
            raise ValueError(
                "No gradient of the constraints reached the sharded parameters. Keep "
                "set_requires_gradient_sync(True) during gradient accumulation."
            )
        _write(row, grads, space)
    finally:
        for tensor, grad in borrowed.items():
            tensor.grad = grad


def _write(rows: Tensor, grads: Sequence[Tensor | None], space: Space) -> None:
    for columns, grad in zip(rows.split(space.sizes, dim=1), grads, strict=True):
        if grad is None:
            columns.zero_()
        else:
            dense = local(grad).to_dense()
            columns.view(dense.shape).copy_(dense)


@contextmanager
def _explained_failures() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not is_donated_buffer_error(error):
            raise
        raise RuntimeError(
            "This model was compiled to allow one backward pass only. Create the optimizer before "
            "the first call of the compiled model, or call torch.compiler.reset()."
        ) from error
