"""The whole Jacobian of a tall tensor, by the cheapest way that its graph allows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_fl._core.autograd.graph import Survey, nodes
from torch_fl._core.autograd.rows import Differentiator, one_hot
from torch_fl._core.autograd.traceless import vectorized
from torch_fl._core.autograd.zeros import defined
from torch_fl._core.parameters.space import Space
from torch_fl._core.torch_internals import Node, leaf
from torch_fl._core.warnings import warn

from .pointwise import Call

_CHUNK_ELEMENTS = 2**21


@dataclass
class Derivatives:
    differentiator: Differentiator
    space: Space

    def jacobian(self, source: Tensor) -> Tensor:
        """Return the Jacobian of `source`, with a row for each element."""
        return defined(lambda: self._chained(source))

    def _chained(self, source: Tensor) -> Tensor:
        """Return the Jacobian. The chain rule joins the calls of `pointwise` to the rest."""
        if not (source.requires_grad and source.numel()):
            return self.space.no_rows.new_zeros(source.numel(), self.space.size)
        tail = list(nodes([source], ends=Call.at))
        calls = {}
        for node in tail:
            call = Call.at(node)
            if call is not None:
                calls[node] = call
        if not calls or any(p.is_complex() for p in self.space.params):
            return self._plain(source)
        call_jacobians = [self._of_call(call) for call in calls.values()]
        if source.grad_fn in calls:
            return call_jacobians[0]

        def tangents(span: slice) -> Sequence[Tensor]:
            return [jacobian.T[span] for jacobian in call_jacobians]

        with _cut_at(list(calls)):
            edges = [GradientEdge(node, 0) for node in calls]
            rows = _pushed(source, edges, tail, self.space.size, tangents)
            if rows is not None:
                direct = self._among(tail)
                if direct:
                    rows += self._plain(source, direct, tail)
        return self._by_rows(source) if rows is None else rows

    def _of_call(self, call: Call) -> Tensor:
        """Return the Jacobian of one call of `pointwise`."""
        rows = call.jacobian(self.space)
        if rows is None:
            warn(
                "A function gave pointwise other values when it was called again, so its Jacobian "
                "takes the slow way. Let it use no variable that changes before "
                "optimizer.backward, such as a loop's."
            )
            return self._plain(call.values)
        inside = list(nodes([call.values], ends=call.entrances.__contains__))
        captured = self._among(inside)
        if captured:
            with _cut_at(list(call.entrances)):
                rows += self._plain(call.values, captured, inside)
        return rows

    def _plain(
        self, source: Tensor, places: list[int] | None = None, graph: list[Node] | None = None
    ) -> Tensor:
        """Return the Jacobian by a pass for each column of the parameters at `places`.

        Where that costs more or fails, take a pass for each row.
        """
        space = self.space
        graph = graph or list(nodes([source]))
        places = places or self._among(graph)
        params = [space.params[at] for at in places]
        sizes = [space.sizes[at] for at in places]
        num_columns = sum(sizes)

        def unit_vectors(span: slice) -> Sequence[Tensor]:
            ids = torch.arange(num_columns, device=space.device)
            return (ids[span, None] == ids).to(space.dtype).split(sizes, 1)

        is_tall = 0 < num_columns < source.numel()
        if not is_tall or any(p.is_complex() for p in params):
            return self._by_rows(source)
        found = _pushed(source, params, graph, num_columns, unit_vectors)
        if found is None:
            return self._by_rows(source)
        rows = space.no_rows.new_zeros(source.numel(), space.size)
        for at, columns in zip(places, found.split(sizes, 1), strict=True):
            block = rows.split(space.sizes, 1)[at]
            block.copy_(columns)
        return rows

    def _by_rows(self, source: Tensor) -> Tensor:
        count = source.numel()
        seeds = one_hot([source], np.arange(count), np.ones(count))
        return self.differentiator.rows([source], count, seeds, self.space).matrix

    def _among(self, graph: list[Node]) -> list[int]:
        """Return the places of the parameters that these nodes use."""
        used = {id(leaf(node)) for node in graph}
        return [at for at, p in enumerate(self.space.params) if id(p) in used]


def _pushed(
    source: Tensor,
    inputs: Sequence[Any],
    graph: list[Node],
    count: int,
    tangents: Callable[[slice], Sequence[Tensor]],
) -> Tensor | None:
    """Return a column J v for each of `count` tangents v of the `inputs`, if autograd can.

    Jᵀu is linear in u, so its gradient with respect to u, along v, is J v. That takes second
    derivatives, which can be NaN or wrong where the first are fine. So uᵀ(J v) must match (Jᵀu)ᵀv.
    """
    survey = Survey([source], graph)
    if survey.runs_foreign_code():  # it may drop that gradient silently
        return None
    generator = torch.Generator().manual_seed(0)
    u = 0.5 + torch.rand(source.shape, generator=generator, device="cpu")
    u = u.to(source).requires_grad_()
    like = tangents(slice(0))[0]
    tolerance = survey.coarsest_eps() ** 0.5
    columns = like.new_zeros(source.numel(), count)
    chunk = max(1, _CHUNK_ELEMENTS // survey.widest())
    try:
        pulled = torch.autograd.grad(source, inputs, u, create_graph=True, allow_unused=True)
        if any(each is not None and each.sum().isnan() for each in pulled):
            return columns.fill_(torch.nan)  # a pass for each row would only find the same, slowly
        used = [at for at, each in enumerate(pulled) if each is not None and each.requires_grad]
        if not used:
            return columns
        for start in range(0, count, chunk):
            span = slice(start, start + chunk)
            given = tangents(span)
            seeds = [given[at].to(pulled[at]).reshape(-1, *pulled[at].shape) for at in used]
            (changes,) = vectorized([pulled[at] for at in used], [u], seeds)
            if changes is not None:
                columns[:, span] = changes.reshape(len(changes), -1).T
            terms = [_dots(seed, pulled[at]) for seed, at in zip(seeds, used, strict=True)]
            terms.append(-columns[:, span].T * u.detach().flatten())
            joined = torch.cat(terms, 1)
            mismatch = joined.sum(1).abs()
            magnitude = joined.abs().sum(1)
            if not (mismatch <= tolerance * magnitude).all():
                return None
    except RuntimeError:  # some operation has no second derivative, or cannot be batched
        return None
    return columns


def _dots(rows: Tensor, vector: Tensor) -> Tensor:
    """Return the terms of each row's product with the vector."""
    return rows.reshape(len(rows), -1) * vector.detach().flatten()


@contextmanager
def _cut_at(ends: list[Node]) -> Iterator[None]:
    """Let backward passes reach these nodes, and carry nothing through them."""
    with ExitStack() as stack:
        for node in ends:
            stack.callback(node.register_prehook(lambda _: (None,)).remove)
        yield
