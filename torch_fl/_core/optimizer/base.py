"""What all the optimizers share: their settings, their bounds, and what they tell."""

from typing import Any, Literal, TypedDict

import torch
from torch import Tensor
from torch.autograd.graph import increment_version
from torch.optim.optimizer import ParamsT

from ..devices import like
from ..parameters import settings
from ..parameters.replicas import ProcessGroup
from ..parameters.space import Groups, Space
from ..saving import checkpoint
from ..saving.optimizers import SavingOptimizer
from ..summary.summary import Summary
from ..torch_internals import local
from ..warnings import warn
from . import memory
from .report import Report


class Options(TypedDict, total=False):
    """The keyword arguments that every optimizer takes.

    Attributes:
        nonfinite: "raise", the default, makes a step with a NaN or inf an error. "skip" skips it.
        memory_limit: in bytes, and 2³² by default. A larger Jacobian, Gram matrix or Hessian is
            refused before it is allocated. So is one that the operating system has no room for.
        process_group: the default group if None, another group, or False to work alone.
    """

    nonfinite: Literal["raise", "skip"]
    memory_limit: float
    process_group: ProcessGroup


class ConstrainedOptimizer(SavingOptimizer):
    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        *,
        nonfinite: Literal["raise", "skip"] = "raise",
        memory_limit: float = memory.DEFAULT_LIMIT,
        process_group: ProcessGroup = None,
    ) -> None:
        self._run = self._run_class(process_group)
        self._run.ends_with(self)
        super().__init__(params, defaults | {"nonfinite": nonfinite, "memory_limit": memory_limit})
        checkpoint.reserve(self.param_groups[0])

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """The last step's λ, by name and in each constraint's shape, for `loss + λ·h`."""
        return self._run.multipliers(self.param_groups)

    def report(self) -> Report:
        """Describe the point that the last step evaluated."""
        return self._run.report()

    def summary(self) -> Summary:
        """Where each constraint stands at today's parameters, and whether it is met."""
        return self._run.summary(self.param_groups)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._run.forget()
        super().zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            settings.check(self.param_groups[-1], self.defaults, self.param_groups[0])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        with torch.no_grad():
            self._keep_in_bounds(self.param_groups[-1:])

    def _setting(self, key: str) -> Any:
        return self.param_groups[0][key]

    def _finish_step(self, space: Space) -> None:
        torch.clear_autocast_cache()
        increment_version(space.params)  # so that a graph from before the step refuses to run
        for p in space.params:
            # torch.distributed.checkpoint takes a step itself on an optimizer with no state.
            if not self.state[p]:
                self.state[p]["step"] = torch.zeros((), device="cpu")

    @staticmethod
    def _keep_in_bounds(groups: Groups) -> None:
        for group in groups:
            if group.get("bounds") is None:
                continue
            boxes = {}  # by device and dtype, so that each side is copied once
            for weights in (local(p) for p in group["params"] if p.requires_grad):
                kind = weights.device, weights.dtype
                if kind not in boxes:
                    boxes[kind] = [like(side, weights) for side in group["bounds"]]
                weights.clamp_(*boxes[kind])


def warn_of_no_gradients() -> None:
    warn(
        "step() found no gradients, so it does nothing. Run the backward pass first, and "
        "after zero_grad. In Lightning's automatic mode, return a Lagrangian's scalar, or call "
        "optimizer.backward in the module's backward."
    )
