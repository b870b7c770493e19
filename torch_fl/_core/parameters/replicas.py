"""Agreement between the processes of a data-parallel run."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..constraints.evaluation import Evaluation
from ..constraints.samples import joined
from ..torch_internals import pipeline_caller
from ..types import Array, to_host
from ..warnings import warn
from .space import Space

ProcessGroup: TypeAlias = "dist.ProcessGroup | Literal[False] | None"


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

    def mean(self, number: float, device: torch.device) -> float:
        if self.count == 1:
            return number
        return float(self.average_(torch.tensor(number, dtype=torch.float64, device=device)))

    def any(self, flag: bool, device: torch.device) -> bool:
        return flag if self.count == 1 else bool(self.sum_(torch.tensor(int(flag), device=device)))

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
        for at in np.flatnonzero(highest != lowest):
            p = space.params[at]
            p.grad = self.average_(torch.zeros_like(p) if p.grad is None else p.grad.to_dense())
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

    def agree(self, evaluation: Evaluation | None, space: Space) -> None:
        """Replace the values by their means over the processes that observed them.

        A process whose input was refused passes None, so that the others stop instead of waiting.
        """
        if self.count == 1:
            return
        digest = 0
        device = space.device
        if evaluation is not None:
            kinds = evaluation.layout.blocks, [seen[:4] for seen in evaluation.observations]
            graphs = [source.requires_grad for source in evaluation.all_sources if space.sharded]
            described = repr((kinds, graphs)).encode() + evaluation.gains.tobytes()
            digest = zlib.crc32(described)
        header = torch.tensor([evaluation is None, digest, -digest], device=device)
        dist.all_reduce(header, dist.ReduceOp.MAX, group=self.group)
        failed, highest, negated_lowest = header.tolist()
        if evaluation is None:
            return
        if failed:
            raise ValueError("Another process passed bad input to backward: see its error.")
        if highest != -negated_lowest:
            raise ValueError(
                f"The processes pass different constraints (here {evaluation.layout.names}). Use "
                "the same names, shapes and gains everywhere, and observed= for missing entries. "
                "Under FSDP2, compute even those from the model."
            )
        mine = np.concatenate([[evaluation.objective], evaluation.values, evaluation.share])
        sums = to_host(self.sum_(torch.as_tensor(mine, device=device)))
        values, observers = np.split(sums[1:], 2)
        evaluation.objective = float(sums[0]) / self.count
        evaluation.values = values / np.maximum(observers, 1)
        evaluation.observed = observers > 0
        evaluation.share = evaluation.share * self.count / np.maximum(observers, 1)
        evaluation.shown = torch.from_numpy(evaluation.values).to(evaluation.shown)
        evaluation.seen = torch.from_numpy(evaluation.observed).to(evaluation.shown.device)
        evaluation.share_on_device = torch.from_numpy(evaluation.share).to(evaluation.shown)
        if evaluation.samples:
            everyone = self.gathered(evaluation.observations)
            evaluation.observations = joined(sum(everyone, []))
            for samples in evaluation.samples:  # their gradients add up, where the others' average
                samples.share = samples.share * self.count


def _differ(lowest: Array, highest: Array) -> bool:
    """Whether some finite norm differs between the processes by more than rounding."""
    return bool(((lowest < 0.999 * highest) & np.isfinite(highest)).any())
