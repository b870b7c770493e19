"""Passes over a data set, all alike, on one process or on several."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from torch_fl._core.constraints.constraint import Constraints
from torch_fl._core.constraints.evaluation import listed, whole
from torch_fl._core.modes import Gradless
from torch_fl._core.modules import named_by
from torch_fl._core.parameters.replicas import ProcessGroup, Replicas
from torch_fl._core.randomness import Generators, SideStream
from torch_fl._core.torch_internals import is_sharded, without_cudnn

from ..pooling.audit import Audit, samples_in
from ..pooling.pool import Listed
from ..pooling.transfer import on_the_host
from . import loaders
from .contents import digest, leaves, rows_for_the_loss
from .parts import ALL, Part
from .progress import Progress
from .side_effects import without_side_effects

Function: TypeAlias = Callable[[Any, Any], Constraints] | None
Loss: TypeAlias = Callable[[Any, Any], Tensor]


class Values(NamedTuple):
    """What the user's functions give for one batch."""

    constraints: Listed
    loss: Tensor | None
    rows: int  # the loss's weight


class Passes:
    """Runs the user's functions over a data set.

    Each pass reads the same samples, in evaluation mode, and draws the same random numbers.

    Attributes:
        share: this process's weight in a sum over all. It is 1/n if n of them have the same data.
    """

    def __init__(
        self,
        model: Any,
        batches: Iterable[Any],
        ineq: Function,
        eq: Function,
        group: ProcessGroup,
        loss: Loss | None = None,
        part: Part = ALL,
    ) -> None:
        if ineq is None and eq is None:
            raise ValueError("Pass ineq=, eq= or both: functions of the model and a batch.")
        for kind, function in (("ineq", ineq), ("eq", eq), ("loss", loss)):
            if function is not None and not callable(function):
                raise TypeError(
                    f"{kind} must be a function of the model and a batch, not a "
                    f"{type(function).__name__}."
                )
        self._model = model
        self._ineq = ineq
        self._eq = eq
        self._loss = loss
        self._gradless = Gradless()
        self.replicas = Replicas(group)
        modules = (module for root in named_by(model) for module in root.modules())
        self._modules = list(dict.fromkeys(modules))
        params = (p for module in self._modules for p in module.parameters(recurse=False))
        self.params = list(dict.fromkeys(params))
        # A reference model that a function names must be in evaluation mode too.
        in_the_model = set(self._modules)
        others = [module for module in named_by([ineq, eq, loss]) if module not in in_the_model]
        self._roots = [model, *others]
        self.device = self.params[0].device if self.params else torch.device("cpu")
        self._devices = {p.device for p in self.params}
        self.generators = Generators(self._devices, batches)
        with self.generators.kept():
            self.batches = loaders.each_sample_once(batches, self.replicas, part)
        # The shards of one model must all run it equally often.
        is_fsdp = any(hasattr(module, "reshard") for module in self._modules)
        self._is_lockstep = is_fsdp or any(map(is_sharded, self.params))
        self.progress: Progress | None = None
        # The first pass finds these.
        self._length: int | None = None
        self._distinct_ranks: list[int] | None = None  # whose data no earlier process has
        self.share = 1.0

    def announce(self, label: str) -> None:
        """Name the coming passes on the progress bar."""
        if self.progress is not None:
            self.progress.label = label

    def audit(self, settings: Audit, with_loss: bool = True) -> Audit:
        """Return the audit of all processes' batches, under the settings of another."""
        audit = settings.blank()
        is_first = self._length is None
        needs_digest = is_first and self.replicas.count > 1
        data_digest = 0
        with self._guarded(for_gradients=False):
            loss_stream = None
            if self._loss is not None and with_loss:
                loss_stream = SideStream(Generators(self._devices))
            for batch, is_counted in self._each_batch():
                values = self._gradless.call(partial(self._values, batch, loss_stream))
                if is_counted:
                    contents = list(leaves(batch)) if needs_digest else []
                    batch_digest = _note(audit, values, contents)
                    data_digest = (data_digest + batch_digest) % 2**64
                del values  # before the next batch makes more
            audit.finish()
        joined = self._joined(audit, data_digest)
        if not joined.batches:
            raise ValueError("batches is empty, or is an iterator that has been used up.")
        if not any(pool.size for pool in joined.pools.values()):
            raise ValueError("ineq and eq gave no constraints. They must return theirs.")
        if is_first:
            joined.refuse_ambiguous_scores()
        return joined

    def differentiate(self, take: Callable[[Values, float], None], with_loss: bool) -> None:
        """Hand each batch's values to `take`, with their graph and this process's share in them."""
        with self._guarded(for_gradients=True), torch.enable_grad(), self._differentiable_kernels():
            loss_stream = SideStream(Generators(self._devices)) if with_loss else None
            for batch, is_counted in self._each_batch():
                take(self._values(batch, loss_stream), self.share if is_counted else 0.0)

    def _values(self, batch: Any, loss_stream: SideStream | None) -> Values:
        ineq = None if self._ineq is None else self._ineq(self._model, batch)
        eq = None if self._eq is None else self._eq(self._model, batch)
        constraints = listed(ineq, eq)
        if self._loss is None or loss_stream is None:
            return Values(constraints, None, 0)
        with loss_stream.drawing():  # so that the constraints draw what they do in `check`
            loss = _checked_loss(self._loss(self._model, batch))
        return Values(constraints, loss, rows_for_the_loss(batch, samples_in(constraints)))

    def _differentiable_kernels(self) -> AbstractContextManager[None]:
        """Turn cuDNN off for recurrent layers, as it has no backward pass in evaluation mode."""
        is_recurrent = any(isinstance(module, nn.RNNBase) for module in self._modules)
        return without_cudnn() if is_recurrent else nullcontext()

    @contextmanager
    def _guarded(self, for_gradients: bool) -> Iterator[None]:
        """Undo a pass's side effects, and raise on all processes if it fails on one."""
        is_distributed = self.replicas.count > 1
        with (
            self.generators.kept(),
            without_side_effects(self._roots, self._modules, is_distributed, for_gradients),
        ):
            if self._is_lockstep:  # the others wait inside the model, and could not be told
                yield
                return
            with self.replicas.failing_together(self.device, "failed on its batches"):
                yield

    def _each_batch(self) -> Iterator[tuple[Any, bool]]:
        """Yield each batch, and whether it counts.

        The shards of one model run in lockstep. A process that has run out of batches repeats its
        last one, uncounted, until the others have too.
        """
        batch = None
        length = 0
        has_an_end = loaders.length_of(self.batches) is not None
        batches = self.progress(self.batches) if self.progress else self.batches
        for batch in batches:
            length += 1
            if length > loaders.MOST_BATCHES and not has_an_end:
                raise loaders.endless()
            if self._is_lockstep:
                self.replicas.any(True, self.device)
            yield batch, True
        while self._is_lockstep and self.replicas.any(False, self.device):
            yield batch, False
        if self._length not in (None, length):
            raise ValueError(
                f"batches gave {self._length:,} batches on the first pass, and {length:,} on a "
                "later one. It must be possible to read them many times, and not only once. Pass "
                "list(batches), or a data set whose __iter__ starts anew."
            )
        self._length = length

    def _joined(self, audit: Audit, data_digest: int) -> Audit:
        """Return the audit of all processes, in which data that several have counts once."""
        if self.replicas.count == 1:
            return audit
        audits, digests = zip(*self.replicas.gathered((audit, data_digest)), strict=True)
        if self._distinct_ranks is None:
            # Equal batches may be indices into other data, so the results must agree too.
            def copies_of(other: Audit, other_digest: int) -> list[int]:
                return [
                    rank
                    for rank in range(len(audits))
                    if digests[rank] == other_digest and audits[rank].agrees_with(other)
                ]

            self.share = 1 / len(copies_of(audit, data_digest))
            first_ranks = {min(ranks) for ranks in map(copies_of, audits, digests)}
            self._distinct_ranks = sorted(first_ranks)
        joined = audit.blank()
        for rank in self._distinct_ranks:
            joined.merge(audits[rank])
        return joined


def _note(audit: Audit, values: Values, contents: list[Any]) -> int:
    """Add a batch's values to the audit, and return a digest of `contents`, all by one read."""
    constraints, (loss, *contents) = on_the_host(values.constraints, [values.loss, *contents])
    audit.note(constraints)
    if loss is not None:
        audit.note_loss(loss.item(), values.rows)
    return digest(contents)


def _checked_loss(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"loss returned a {type(loss).__name__}. Return the batch's mean loss as a tensor, "
            "without .item()."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"loss returned the shape {tuple(loss.shape)}. Return the batch's mean, with .mean()."
        )
    return whole(loss)
