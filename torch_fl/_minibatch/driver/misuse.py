"""Notices loops in which the constraints would have no effect."""

import numpy as np
import torch

from torch_fl._core.types import Array, NonFiniteError, to_host
from torch_fl._core.warnings import warn

from .calls import Calls

_LONG = 64  # calls in a step, at which to make sure that the steps are heard


class Misuse:
    def __init__(self) -> None:
        self.unused = 0  # scalars since the last step that were not backpropagated
        self._whereabouts: Array | None = None  # the parameters' norms, at some time since then

    def note_backward(self, calls: Calls) -> None:
        self.unused = max(self.unused - 1, 0)
        if len(calls.calls) % _LONG == 0:
            self.check_steps_are_heard(calls)

    def note_step(self, has_gradients: bool) -> None:
        unused = self.unused
        self.unused = 0
        self._whereabouts = None
        if unused and has_gradients:
            raise RuntimeError(
                "The scalar from a call of the Lagrangian was never backpropagated, so its "
                "constraints have no effect. Call backward on it, and not on the loss. Validate "
                "under no_grad(), and decide to skip a batch before the call."
            )

    @torch.no_grad()
    def check_steps_are_heard(self, calls: Calls) -> None:
        before = self._whereabouts
        self._whereabouts = to_host(calls.space.norms(calls.space.params))
        if before is not None and not np.allclose(before, self._whereabouts, 1e-7, 0):
            raise RuntimeError(
                "The parameters move, but no step of this optimizer is heard, so the multipliers "
                "never change. Pass Lagrangian the torch optimizer that takes the steps, and call "
                "its own step(), which runs torch's hooks."
            )


def warn_of_skip(fault: NonFiniteError | None) -> None:
    """A scaler would take a constraint's NaN for an overflow, and skip it on every step."""
    if fault is not None:
        warn(f"A step was skipped: {fault}")
