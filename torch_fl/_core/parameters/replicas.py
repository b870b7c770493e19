"""Agreement between the processes of a data-parallel run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..devices import to_device, to_host
from ..torch_internals import pipeline_caller
from ..types import Array
from ..warnings import warn
from .space import Space

ProcessGroup: TypeAlias = "dist.ProcessGroup | Literal[False] | None"

_BUCKET_BYTES = 25 * 2**20  # as in DDP


class Replicas:
    """The processes that train one model: `None` is the default group, `False` this one alone."""

    def __init__(self, group: ProcessGroup) -> None:
        if not (group is None or group is False or isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group is {group!r}. Pass a group that this process belongs to, None for "
                "the default group, or False to work alone."
            )
        self.group: Any = group

    @property
    def count(self) -> int:
        if self.group is False or not (dist.is_available() and dist.is_initialized()):
            return 1
        return dist.get_world_size(self.group)

    def leave_the_pipeline_out(self) -> None:
        """Only a pipeline's last stage has a loss, so the default group would wait for ever."""
        caller = pipeline_caller() if self.group is None else None
        if caller:
            if caller.stages != self.count:
                raise ValueError(
                    "Only the last stage of a pipeline has the constraints. Pass the group of all "
                    "the last stages as process_group=."
                )
            self.group = False

    def sum_(self, tensor: Tensor) -> Tensor:
        if self.count > 1:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def average_(self, tensor: Tensor) -> Tensor:
        return self.sum_(tensor).div_(self.count) if self.count > 1 else tensor

    def average_each_(self, tensors: Sequence[Tensor]) -> None:
        """Average many contiguous tensors in place, by a few reductions."""
        for bucket in _buckets(tensors):
            if len(bucket) == 1:
                self.average_(bucket[0])
                continue
            mean = self.average_(torch.cat([tensor.view(-1) for tensor in bucket]))
            parts = mean.split([tensor.numel() for tensor in bucket])
            for tensor, part in zip(bucket, parts, strict=True):
                tensor.view(-1).copy_(part)

    def mean(self, number: float, device: torch.device) -> float:
        if self.count == 1:
            return number
        return float(self.average_(to_device(number, device)))

    def any(self, flag: bool, device: torch.device) -> bool:
        return bool(self.highest(int(flag), device))

    def highest(self, number: int, device: torch.device) -> int:
        if self.count == 1:
            return number
        tensor = to_device(number, device)
        dist.all_reduce(tensor, dist.ReduceOp.MAX, group=self.group)
        return int(tensor)

    def gathered(self, local: Any) -> list[Any]:
        """Return each process's object, in the order of their ranks."""
        if self.count == 1:
            return [local]
        everyone: list[Any] = [None] * self.count
        dist.all_gather_object(everyone, local, self.group)
        return everyone

    @contextmanager
    def failing_together(
        self, device: torch.device, failure: str = "refused its backward pass"
    ) -> Iterator[None]:
        """So that no process waits for one that has stopped."""
        try:
            yield
        except Exception:
            self.any(True, device)
            raise
        if self.any(False, device):
            raise ValueError(f"Another process {failure}: see its error.")

    def reconcile(self, space: Space) -> None:
        """Average the gradients, if DDP has not: the processes share their multipliers."""
        if self.count == 1 or space.sharded:
            return
        grads = [p.new_zeros(1) if p.grad is None else p.grad for p in space.params]
        lowest, highest = self._range_of(space.norms(grads))
        is_unaveraged = _differ(lowest, highest)
        if is_unaveraged:
            self._refuse_separate_models(space)
        differing = [space.params[at] for at in np.flatnonzero(highest != lowest)]
        dense = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in differing]
        means = [grad.contiguous() for grad in dense]
        self.average_each_(means)
        for p, grad, mean in zip(differing, dense, means, strict=True):
            p.grad = grad.copy_(mean)
        if is_unaveraged:
            warn(
                "The processes' gradients differ, so the optimizer averages them itself, after any "
                "clipping. Let DDP do that: wrap the model, leave no_sync for the last call, and "
                "keep Lightning's manual_backward. For separate models, pass process_group=False."
            )

    def _refuse_separate_models(self, space: Space) -> None:
        """The mean of gradients that were taken at different weights serves none of the models."""
        norms = space.norms([p.detach() for p in space.params])
        if _differ(*self._range_of(norms)):
            raise ValueError(
                "The processes hold different weights and gradients, but share their multipliers. "
                "For one model, wrap it in DistributedDataParallel, which copies the first "
                "process's weights. For separate models, pass process_group=False."
            )

    def _range_of(self, norms: Tensor) -> tuple[Array, Array]:
        """Return each norm's least and greatest value among the processes, by one reduction."""
        ends = torch.stack([norms, -norms]).nan_to_num(nan=torch.inf, posinf=torch.inf)
        dist.all_reduce(ends, dist.ReduceOp.MAX, group=self.group)
        highest, negated_lowest = to_host(ends)
        return -negated_lowest, highest


def _buckets(tensors: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Yield the tensors in lists of one device and dtype. A large tensor goes alone."""
    by_kind = defaultdict(list)
    for tensor in tensors:
        by_kind[tensor.device, tensor.dtype].append(tensor)
    for alike in by_kind.values():
        bucket: list[Tensor] = []
        size = 0
        for tensor in alike:
            if bucket and size + tensor.nbytes > _BUCKET_BYTES:
                yield bucket
                bucket = []
                size = 0
            bucket.append(tensor)
            size += tensor.nbytes
        yield bucket


def _differ(lowest: Array, highest: Array) -> bool:
    """Whether some finite norm differs between the processes by more than rounding."""
    return bool(((lowest < 0.999 * highest) & np.isfinite(highest)).any())
