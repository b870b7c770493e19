"""Passes over a data set, all alike, on one process or on several."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import nn

from .._constraints.constraint import Constraints
from .._constraints.evaluation import listed
from .._modes import Gradless
from .._modules import named_by
from .._parameters.replicas import ProcessGroup, Replicas
from .._torch_internals import is_sharded
from .audit import Audit, Listed
from .batches import fingerprint, first, size_of, unpadded_size
from .progress import Progress
from .stillness import still

Function: TypeAlias = Callable[[Any, Any], Constraints] | None


class Passes:
    def __init__(
        self, model: Any, batches: Iterable[Any], ineq: Function, eq: Function, group: ProcessGroup
    ) -> None:
        if ineq is None and eq is None:
            raise ValueError("Pass ineq=, eq= or both: functions of the model and a batch.")
        for kind, function in (("ineq", ineq), ("eq", eq)):
            if function is not None and not callable(function):
                raise TypeError(
                    f"{kind} must be a function of the model and a batch that returns the "
                    f"constraints, not a {type(function).__name__}."
                )
        self._model, self._batches, self._functions = model, batches, (ineq, eq)
        self._gradless, self.replicas = Gradless(), Replicas(group)
        self._modules = list({part: None for root in named_by(model) for part in root.modules()})
        self.params = list({p: None for m in self._modules for p in m.parameters(recurse=False)})
        self.device = self.params[0].device if self.params else torch.device("cpu")
        self._is_lockstep = any(hasattr(module, "reshard") for module in self._modules)
        self._is_lockstep |= any(map(is_sharded, self.params))
        self.progress: Progress | None = None
        self.with_soft = True
        self.spares_unobserved = False  # whether to enforce the rest, where some have no sample
        self.share = 1.0  # of this process in its data, which others may have too

    def announce(self, label: str) -> None:
        if self.progress is not None:
            self.progress.label = label

    def audit(self, confidence: float | None, tolerance: float | None) -> Audit:
        audit, mark, is_together = Audit(confidence, tolerance), 0.0, self.replicas.count > 1
        with self._guarded():
            for batch, size in self._sized():
                constraints = self._gradless.call(partial(self._constraints, batch))
                if size:
                    audit.note(constraints, size)
                    mark += fingerprint(batch) if is_together else 0
                del constraints  # before the next batch makes more
            audit.finish()
        whole = self._joined(audit, mark)
        if not whole.samples:
            raise ValueError("batches is empty, or is an iterator that has been used up.")
        if not any(pool.size for pool in whole.pools.values()):
            raise ValueError("ineq and eq gave no constraints. They must return theirs.")
        return whole

    def differentiate(self, take: Callable[[Listed, int], None]) -> None:
        """Hand each batch's constraints to `take`, with their graph and the batch's size."""
        # cuDNN's recurrent layers have no backward pass in evaluation mode.
        is_recurrent = any(isinstance(module, nn.RNNBase) for module in self._modules)
        kernels = torch.backends.cudnn.flags(enabled=False) if is_recurrent else nullcontext()
        with self._guarded(), torch.enable_grad(), kernels:
            for batch, size in self._sized():
                take(self._constraints(batch), size)

    def _constraints(self, batch: Any) -> Listed:
        ineq, eq = (f if f is None else f(self._model, batch) for f in self._functions)
        return [own for own in listed(ineq, eq) if self.with_soft or not own[1].soft]

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        is_together = self.replicas.count > 1
        with still(self._model, self._modules, self._batches, is_together):
            if self._is_lockstep:  # the others wait inside the model, and could not be told
                yield
                return
            with self.replicas.failing_together(self.device, "failed on its batches"):
                yield

    def _sized(self) -> Iterator[tuple[Any, int]]:
        """A size of 0 marks a batch that is run only to keep the other processes company."""
        is_together = self.replicas.count > 1
        rank = dist.get_rank(self.replicas.group) if is_together else 0
        batch, batches = None, self.progress(self._batches) if self.progress else self._batches
        for earlier, batch in enumerate(batches):
            size = kept = size_of(batch)
            if is_together:
                kept = unpadded_size(self._batches, size, earlier, rank)
            if self._is_lockstep:
                self.replicas.any(True, self.device)
            if kept or self._is_lockstep:
                yield first(batch, kept, size) if 0 < kept < size else batch, kept
        while self._is_lockstep and self.replicas.any(False, self.device):
            yield batch, 0

    def _joined(self, audit: Audit, mark: float) -> Audit:
        if self.replicas.count == 1:
            return audit
        everyone: list[Any] = [None] * self.replicas.count
        dist.all_gather_object(everyone, (audit, mark), self.replicas.group)

        def is_same(a: tuple[Audit, float], b: tuple[Audit, float]) -> bool:
            return a[1] != 0 and a[0].samples == b[0].samples and math.isclose(a[1], b[1])

        self.share = 1 / max(sum(is_same((audit, mark), other) for other in everyone), 1)
        whole = Audit(audit.confidence, audit.tolerance)
        for at, part in enumerate(everyone):
            if not any(is_same(part, earlier) for earlier in everyone[:at]):
                whole.merge(part[0])
        return whole
