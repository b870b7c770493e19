"""`Lagrangian`: constraints on any optimizer, by listening to its steps."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_fl._core.constraints.constraint import Constraints
from torch_fl._core.optimizer.report import Report
from torch_fl._core.parameters import settings
from torch_fl._core.parameters.replicas import ProcessGroup
from torch_fl._core.saving import checkpoint
from torch_fl._core.summary.summary import Summary
from torch_fl._core.torch_internals import never_compiled, pipeline_caller

from .adam import FLAdam
from .driver.listener import Listener


class Lagrangian:
    """Holds a model to its constraints, whatever optimizer and loop train it.

    Call it on the loss and the constraints, and backpropagate the result in place of the loss.

    Args:
        optimizer: a torch optimizer, several that share the constraints, or Accelerate's or
            Lightning's wrapper of one. An `FLAdam` has its own values of the next three.
        gain: how fast violations are asked to fall: at most this share of one in a step.
        nonfinite: whether a step with a NaN or inf is an error, or is skipped.
        process_group: the default group if None, another group, or False to work alone.
        probes: True measures the law's scales by occasional extra backward passes. False takes one
            backward pass for each forward, and reads the scales from the values alone. "auto"
            probes wherever that is known to be safe, and logs once if it is not.
    """

    def __init__(
        self,
        optimizer: Optimizer | Sequence[Optimizer],
        *,
        gain: float = 0.1,
        nonfinite: Literal["raise", "skip"] = "raise",
        process_group: ProcessGroup = None,
        probes: bool | Literal["auto"] = "auto",
    ) -> None:
        several = optimizer if isinstance(optimizer, (list, tuple)) else [optimizer]
        optimizers = [unwrapped(wrapper) for wrapper in several]
        self._optimizers = optimizers
        self._options = {"gain": gain, "nonfinite": nonfinite, "probes": probes}
        settings.check_values(self._options, self._options)
        self._listener: Listener | None = None
        self._adam: FLAdam | None = None
        if len(optimizers) == 1 and isinstance(optimizers[0], FLAdam):
            # It has a driver of its own, which its `step` runs.
            self._adam = optimizers[0]
            self._driver = self._adam._run
        else:
            self._listener = Listener(self, optimizers, self._options, process_group)
            self._driver = self._listener.driver

    @never_compiled
    def __call__(self, loss: Tensor, *, ineq: Constraints = None, eq: Constraints = None) -> Tensor:
        """A scalar with the value of `loss` and the gradient of `loss + w·h`.

        The weight w is the multiplier λ, plus a term in proportion to the violation h.

        Scale or divide it as you would the loss. Several calls before a step are micro-batches,
        over which each constraint is averaged. Under `no_grad` it is `loss`, and leaves no trace.

        Args:
            loss: a scalar.
            ineq: to be at most 0. A tensor of any shape, a `Constraint`, a list of these, or a
                dict from names to these.
            eq: to be 0, in the same forms.
        """
        if not torch.is_grad_enabled():
            return loss
        pipeline = pipeline_caller()
        if pipeline and pipeline.is_dry_run:
            return loss
        if self._listener and not self._listener.hooks:
            raise RuntimeError(
                "A newer Lagrangian has taken this one's optimizer. Use one for all constraints."
            )
        groups = self._groups()
        options = groups[0] if self._adam else self._options
        if self._options["probes"] != "auto":  # it overrides an FLAdam's setting
            options = options | {"probes": self._options["probes"]}
        scalar, _ = self._driver.call(groups, options, loss, ineq, eq, is_averaged=True)
        return scalar

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """λ after the last step, by name and in each constraint's shape, for `loss + λ·h`."""
        return self._driver.multipliers(self._groups())

    def report(self) -> Report:
        """Describe the point that the last step evaluated."""
        return self._driver.report()

    def summary(self) -> Summary:
        """Tell where each constraint stands at today's parameters, and whether it is met."""
        return self._driver.summary(self._groups())

    def state_dict(self) -> dict[str, Any]:
        """Return the law's state. The optimizer's `state_dict` has it too, if that runs hooks."""
        return checkpoint.entries(self._adam or self, self._groups(), self._driver.saved())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Carry on from what `state_dict` returned."""
        if not state_dict.get(checkpoint.HISTORY):
            raise ValueError("This state_dict was not saved by a Lagrangian.")
        saved = checkpoint.read(self._adam or self, self._groups(), state_dict)
        self._driver.resume(self._driver.revived(saved))

    def _groups(self) -> list[dict[str, Any]]:
        if self._listener:
            self._listener.adopt_loaded_state()
        return [group for optimizer in self._optimizers for group in optimizer.param_groups]

    def __getstate__(self) -> dict[str, Any]:
        """Return only public classes and plain data. A copy of an optimizer loses its hooks."""
        group = self._driver.recorder.replicas.group
        if group not in (None, False):
            raise TypeError("A process group cannot be pickled. Save optimizer.state_dict().")
        return {
            "optimizers": self._optimizers,
            "options": self._options | {"process_group": group},
            "state_dict": self.state_dict(),
            "report": self._driver.report(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Lagrangian.__init__(self, state["optimizers"], **state["options"])
        self.load_state_dict(state["state_dict"])
        self._driver.last = state["report"]


def unwrapped(optimizer: Any) -> Any:
    """Return the torch optimizer inside any wrappers, such as Accelerate's or Lightning's."""
    while isinstance(getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = optimizer.optimizer
    return optimizer
