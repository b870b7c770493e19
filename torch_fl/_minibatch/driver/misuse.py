"""Notices training loops in which the constraints would have no effect."""

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.devices import to_host
from torch_fl._core.parameters.space import Groups, Space
from torch_fl._core.types import Array, NonFiniteError
from torch_fl._core.warnings import warn

from .pending import PendingStep, are_unchanged, versioned

_CHECK_EVERY = 64  # micro-batches in one step; so many suggest that its end was missed


class Misuse:
    """Raises if a scalar is never backpropagated, or if steps bypass the optimizer's hooks."""

    def __init__(self) -> None:
        self._unused_scalars = 0  # since the last step, that were not backpropagated
        # `.grad` with its versions, at the first call that no backward pass has followed.
        self._old_grads: list[tuple[Tensor, int]] = []
        self._parameter_norms: Array | None = None  # at some time since the last step

    def note_call(self, space: Space) -> None:
        """Count a new scalar."""
        if not self._unused_scalars:
            self._old_grads = versioned(space.gradients())
        self._unused_scalars += 1

    def has_lost_scalars(self, groups: Groups) -> bool:
        """Return whether some scalars are unused, unless a framework has skipped backward itself.

        Lightning does that in the last epoch of weight averaging, and steps on the old gradients.
        """
        if self._unused_scalars and self._old_grads:
            if are_unchanged(Space(groups).gradients(), self._old_grads):
                self._unused_scalars = 0
            self._old_grads = []
        return bool(self._unused_scalars)

    def note_backward(self, step: PendingStep) -> None:
        """Count a scalar as used."""
        self._unused_scalars = max(self._unused_scalars - 1, 0)
        self._old_grads = []
        if len(step.micro_batches) % _CHECK_EVERY == 0:
            self.check_steps_are_heard(step)

    def note_step(self, has_gradients: bool) -> None:
        """Start anew, and raise if this step's gradient leaves out some call's constraints."""
        unused_scalars = self._unused_scalars
        self._unused_scalars = 0
        self._parameter_norms = None
        if unused_scalars and has_gradients:
            raise RuntimeError(
                "The scalar from a call of the Lagrangian was never backpropagated, so its "
                "constraints have no effect. Call backward on it, and not on the loss. Validate "
                "under no_grad(), and decide to skip a batch before the call."
            )

    @torch.no_grad()
    def check_steps_are_heard(self, step: PendingStep) -> None:
        """Raise if the parameters have moved since the last check, with no step in between."""
        before = self._parameter_norms
        self._parameter_norms = to_host(step.space.norms(step.space.params))
        if before is not None and not np.allclose(before, self._parameter_norms, rtol=1e-7, atol=0):
            raise RuntimeError(
                "The parameters move, but no step of this optimizer is heard, so the multipliers "
                "never change. Pass Lagrangian the torch optimizer that takes the steps, and call "
                "its own step(), which runs torch's hooks."
            )


def warn_of_skip(fault: NonFiniteError | None) -> None:
    """Warn of a constraint's NaN, which a scaler would take for an overflow on every step."""
    if fault is not None:
        warn(f"A step was skipped: {fault}")
