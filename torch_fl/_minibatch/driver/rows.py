"""The gradients that one step's probes have found, summed over its calls."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fl._core.parameters.replicas import Replicas
from torch_fl._core.parameters.space import Space, reals
from torch_fl._core.torch_internals import norms

from .schedule import OBJECTIVE, Probe

_LARGE = 2**18  # elements, from which two probes are not held at once, nor a copy of a tensor


class Rows:
    def __init__(self, space: Space, replicas: Replicas) -> None:
        self._space, self._replicas, self._scale, self._count = space, replicas, 1.0, 1
        self._rows: dict[Probe, list[Tensor]] = {}
        self._first: Tensor | None = None  # the first call's objective's norms, in place of a row

    def wants(self, probe: Probe) -> bool:
        return probe.what != OBJECTIVE or self._first is None

    def add(self, rows: dict[Probe, list[Tensor]], scale: float) -> None:
        """Empties `rows`, which are `scale` times too long."""
        self._scale = scale if rows else self._scale
        if len(rows) == 2 and self._space.size > _LARGE and Probe(OBJECTIVE) in rows:
            self._first = self._norms(rows.pop(Probe(OBJECTIVE)))
        for probe in list(rows):
            row = rows.pop(probe)
            for k, held in enumerate(self._rows.get(probe, ())):
                self._rows[probe][k], row[k] = held + row[k], held.new_empty(0)  # to free it
            self._rows.setdefault(probe, row)

    def norms(self, calls: int, divisor: int) -> dict[Probe, Tensor]:
        """Σ |x| and Σ x² in each tensor, of the rows' sums over that divisor."""
        self._count = divisor
        found = {} if self._first is None else {Probe(OBJECTIVE): self._first * calls}
        found |= {probe: self._norms(row) for probe, row in self._rows.items()}
        for probe, own in found.items():
            found[probe] = table = own / (divisor * self._scale)
            table[1].square_()
            self._space.summed(table)
        return found

    @torch.no_grad()
    def turn_gradient(self, weights: dict[Probe, float]) -> None:
        """Add those rows for each unit of `.grad`'s length, and keep that length."""
        if not weights:
            return
        space, size = self._space, self._count * self._scale
        before = self._length()
        for k, p in enumerate(space.params):
            if p.grad is not None:
                grad = reals(p.grad)
                for probe, weight in weights.items():
                    grad.addcmul_(self._rows[probe][k], before.to(p.device), value=weight / size)
                if p.grad.is_sparse:
                    p.grad = grad.to_sparse(p.grad.sparse_dim())
        factor = (before / self._length()).nan_to_num(0)
        for grad in space.gradients():
            (grad if grad.is_sparse else reals(grad)).mul_(factor.to(grad.device))

    def _length(self) -> Tensor:
        return self._space.summed(self._space.norms(self._space.gradients()).square().sum()).sqrt()

    def _norms(self, row: list[Tensor]) -> Tensor:
        """Of the first and the second order, once the processes have averaged the row."""
        space = self._space
        if self._replicas.count > 1 and not space.sharded:
            for k, own in enumerate(row):
                row[k] = self._replicas.average_(own.clone(memory_format=torch.contiguous_format))

        def each(order: int) -> Sequence[Tensor]:  # one long sum in float32 would lose its end
            parts = [own if own.numel() <= _LARGE else own.reshape(-1).split(_LARGE) for own in row]
            short = [
                p if isinstance(p, Tensor) else torch.stack([*norms(p, space.dtype, order)])
                for p in parts
            ]
            return norms(short, space.dtype, order)

        return torch.stack([own.to(space.device) for own in (*each(1), *each(2))]).view(2, -1)
