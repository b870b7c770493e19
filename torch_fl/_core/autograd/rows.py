"""Jacobian rows from autograd: batched where that works and pays, one at a time otherwise."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices import like
from ..parameters.replicas import Replicas
from ..parameters.space import Space, reals
from ..torch_internals import is_donated_buffer_error
from ..types import Array, Indices
from .graph import Survey
from .repeats import Repeats
from .traceless import buffers_kept, gradients

_LOG = logging.getLogger("torch_fl")

# A batched pass saves overhead, not arithmetic, so it stops paying once it outgrows the cache.
_CHUNK_ELEMENTS = 2**20
_CHUNK_ROWS = 128

# For a span of rows: a (rows, elements) matrix for each source, or None if they do not involve it.
Seeds = Callable[[slice], Sequence[Tensor | None]]


class Rows(NamedTuple):
    matrix: Tensor
    eps: float  # the rounding of the least precise operation behind them


class Differentiator:
    """Takes rows, and remembers the kinds of graph on which a batched pass failed."""

    def __init__(self, replicas: Replicas) -> None:
        self._replicas = replicas
        self._repeats = Repeats()
        self._unbatchable: set[frozenset[str]] = set()

    def rows(self, sources: Sequence[Tensor], count: int, seeds: Seeds, space: Space) -> Rows:
        """Each row is the gradient of the sources, weighted by that row's seeds."""
        rows = torch.empty(count, space.size, dtype=space.dtype, device=space.device)
        survey = self._passes(
            sources, count, seeds, space, lambda at, got: _write(rows[at], got, space)
        )
        return Rows(rows, survey.coarsest_eps())

    def gradients(
        self, sources: Sequence[Tensor], count: int, seeds: Seeds, space: Space
    ) -> list[list[Tensor]]:
        """The same rows as a tensor for each parameter, in its own dtype, and seldom copied."""
        rows: list[list[Tensor]] = []

        def keep(span: slice, grads: Sequence[Tensor | None]) -> None:
            height = len(range(count)[span])
            columns = []
            for p, grad in zip(map(reals, space.params), grads, strict=True):
                part = p.new_zeros(()).expand(height, *p.shape) if grad is None else reals(grad)
                part = part.clone() if self._repeats.restores else part
                columns.append(part.reshape(height, *p.shape).unbind())
            rows.extend(map(list, zip(*columns, strict=True)))

        self._passes(sources, count, seeds, space, keep)
        return rows

    def _passes(
        self,
        sources: Sequence[Tensor],
        count: int,
        seeds: Seeds,
        space: Space,
        take: Callable[[slice, Sequence[Tensor | None]], None],
    ) -> Survey:
        survey = Survey(sources)
        is_unbatchable = survey.reentrant or survey.compiled or survey.kinds in self._unbatchable
        chunk = 1 if is_unbatchable or space.sharded or count == 1 else _chunk(survey, space)
        start = 0
        with buffers_kept(survey.replays), explained_failures():
            if self._replicas.any(self._repeats.is_due(survey), space.device):
                with self._replicas.failing_together(space.device):
                    self._repeats.trial(sources, space, survey)
            while start < count:
                span = slice(start, start + chunk)
                outputs, cotangents = _cotangents(sources, seeds(span))
                batched = len(range(count)[span]) > 1
                if not batched:
                    cotangents = [cotangent[0] for cotangent in cotangents]
                try:
                    with self._repeats.protected(survey):
                        if outputs:
                            take(span, gradients(outputs, cotangents, space, survey, batched))
                        else:
                            take(span, [None] * len(space.params))
                    start += chunk
                except Exception as error:  # a custom backward may fail in any way under vmap
                    if chunk == 1:
                        raise
                    _LOG.info("Taking Jacobian rows one at a time. Batched, they gave: %s", error)
                    self._unbatchable.add(survey.kinds)
                    chunk = 1
        return survey


def _chunk(survey: Survey, space: Space) -> int:
    """From shapes alone, never from timings, so that runs are reproducible."""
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
    outputs = []
    cotangents = []
    for source, matrix in zip(sources, matrices, strict=True):
        if matrix is not None and source.requires_grad:
            outputs.append(source)
            cotangents.append(like(matrix, source).view(len(matrix), *source.shape))
    return outputs, cotangents


def _write(rows: Tensor, grads: Sequence[Tensor | None], space: Space) -> None:
    for columns, grad in zip(rows.split(space.sizes, dim=1), grads, strict=True):
        if grad is None:
            columns.zero_()
        else:
            dense = reals(grad)
            columns.view(dense.shape).copy_(dense)


@contextmanager
def explained_failures() -> Iterator[None]:
    """Name the cause if a compiled model allows one backward pass only."""
    try:
        yield
    except RuntimeError as error:
        if is_donated_buffer_error(error):
            raise RuntimeError(
                "This model was compiled to allow one backward pass only. Create the optimizer "
                "before the first call of the compiled model, or call torch.compiler.reset()."
            ) from error
        raise
