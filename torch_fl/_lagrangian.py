"""`Lagrangian`: constraints on any optimizer, by listening to its steps."""

import inspect
import math
import weakref
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from ._constraints.constraint import Constraints
from ._optimizers.adam import FLAdam
from ._parameters import settings
from ._parameters.replicas import ProcessGroup
from ._step import checkpoint
from ._step.base import ConstrainedOptimizer
from ._step.history import History
from ._step.report import Report
from ._stochastic.pilot import Pilot
from ._stochastic.strides import Ruler
from ._summary.summary import Summary
from ._torch_internals import never_compiled

_LISTENERS: "weakref.WeakKeyDictionary[Optimizer, weakref.ref[Lagrangian]]"
_LISTENERS = weakref.WeakKeyDictionary()


class Lagrangian:
    """Holds a model to its constraints, whatever optimizer and loop train it.

    Call it on the loss and the constraints, and backpropagate the result in place of the loss.

    Args:
        optimizer: a torch optimizer, several that share the constraints, or Accelerate's or
            Lightning's wrapper of one. An `FLAdam` brings its own values of the other arguments.
        gain: how fast violations are asked to fall: at most this share of one in a step.
        nonfinite: whether a step with a NaN or inf is an error, or is skipped.
        process_group: the default group if None, another group, or False to work alone.
    """

    def __init__(
        self,
        optimizer: Optimizer | Sequence[Optimizer],
        *,
        gain: float = 0.1,
        nonfinite: Literal["raise", "skip"] = "raise",
        process_group: ProcessGroup = None,
    ) -> None:
        self._optimizers = _checked(optimizer)
        self._options = {"gain": gain, "nonfinite": nonfinite}
        settings.check_values(self._options, self._options)
        self._hooks: list[Any] = []
        self._verdicts: dict[Optimizer, bool] = {}  # whether each of those yet to step may do so
        self._ruler: Ruler | None = None
        first = self._optimizers[0]
        self._host = first if isinstance(first, FLAdam) else None  # it drives its pilot itself
        self._pilot = self._host._run if self._host else Pilot(process_group)
        if not self._host:
            self._adopt()
            self._listen()
            self._pilot.ends_with(self)

    @never_compiled
    def __call__(self, loss: Tensor, *, ineq: Constraints = None, eq: Constraints = None) -> Tensor:
        """A scalar with the value of `loss` and the gradient of `loss + λ·h`.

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
        if not (self._hooks or self._host):
            raise RuntimeError(
                "A newer Lagrangian has taken this one's optimizer. Use one for all constraints."
            )
        self._adopt()
        groups = self._groups
        call = self._pilot.call(groups, self._settings, loss, ineq, eq, is_averaged=True)
        return self._pilot.scalar(call, groups)

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """The last step's λ, by name and in each constraint's shape, for `loss + λ·h`."""
        self._adopt()
        return self._pilot.multipliers(self._groups)

    def report(self) -> Report:
        """Describe the point that the last step evaluated."""
        return self._pilot.report()

    def summary(self) -> Summary:
        """Where each constraint stands at today's parameters, and whether it is met."""
        self._adopt()
        return self._pilot.summary(self._groups)

    def state_dict(self) -> dict[str, Any]:
        """Needed only if the optimizer's own `state_dict`, which carries this, skips its hooks."""
        self._adopt()
        return checkpoint.entries(self._host or self, self._groups, self._pilot.saved())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict.get(checkpoint.HISTORY):
            raise ValueError("This state_dict was not saved by a Lagrangian.")
        self._pilot.resume(self._history(state_dict))
        checkpoint.reserve(self._groups[0])

    @property
    def _groups(self) -> list[dict[str, Any]]:
        return [group for optimizer in self._optimizers for group in optimizer.param_groups]

    @property
    def _settings(self) -> dict[str, Any]:
        return self._host.param_groups[0] if self._host else self._options | {"refresh_every": None}

    def _listen(self) -> None:
        for optimizer in self._optimizers:
            if optimizer in _LISTENERS and (older := _LISTENERS[optimizer]()) is not None:
                while older._hooks:
                    older._hooks.pop().remove()
            _LISTENERS[optimizer] = weakref.ref(self)
            self._hooks.append(optimizer.register_step_pre_hook(self._before_step))
            self._hooks.append(optimizer.register_step_post_hook(self._after_step))
        first = self._optimizers[0]
        checkpoint.reserve(first.param_groups[0])
        self._hooks.append(first.register_state_dict_post_hook(self._on_saving, prepend=True))
        self._hooks.append(first.register_load_state_dict_pre_hook(self._before_loading))
        self._hooks.append(first.register_load_state_dict_post_hook(self._on_loading, prepend=True))

    def _before_step(self, optimizer: Optimizer, args: tuple, kwargs: dict[str, Any]) -> Any:
        closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
        if not callable(closure):
            return self._before_update(optimizer)
        evaluations = 0

        def evaluate() -> Any:
            nonlocal evaluations
            if (evaluations := evaluations + 1) > 1:
                raise _refusal(optimizer)
            loss = closure()
            self._before_update(optimizer)
            return loss

        if "closure" in kwargs:
            return args, kwargs | {"closure": evaluate}
        return (args[0], evaluate, *args[2:]), kwargs

    @never_compiled
    def _before_update(self, optimizer: Optimizer) -> None:
        """The first optimizer to step after a backward pass moves the multipliers for all."""
        pilot, groups = self._pilot, self._groups
        if pilot.has_news():
            self._ruler, self._verdicts = None, {}
            may_step = pilot.before_update(groups, self._settings, self._is_scaled(optimizer))
            self._verdicts = dict.fromkeys(self._optimizers, may_step)
            self._ruler = pilot.ruler(groups) if may_step else None
        if not self._verdicts.pop(optimizer, True):
            optimizer.zero_grad()  # torch's optimizers leave out what has no gradient

    def _after_step(self, *_: Any) -> None:
        if self._ruler is not None:
            self._pilot.after_update(self._ruler)
        if not self._verdicts:
            self._ruler = None

    def _is_scaled(self, optimizer: Optimizer) -> bool:
        """Whether a scaler has let this optimizer step, though there may be an overflow."""
        if getattr(optimizer, "found_inf", None) is not None:  # a fused step skips by itself
            return True
        if len(self._optimizers) == 1 or (calls := self._pilot.calls) is None:
            return False
        reading = self._pilot.read(self._groups)[1]
        if reading.scale <= 1 or math.isfinite(reading.gradient_norm):
            return False
        own = [p.grad for g in optimizer.param_groups for p in g["params"] if p.grad is not None]
        return math.isfinite(calls.space.norm(own))

    def _on_saving(self, _: Optimizer, state_dict: dict[str, Any]) -> None:
        state_dict["param_groups"][0] |= self.state_dict()

    def _before_loading(self, _: Optimizer, state_dict: dict[str, Any]) -> None:
        if (first := state_dict["param_groups"][0]).get(checkpoint.HISTORY):
            self._history(first)  # so that a refusal comes before anything is loaded

    def _on_loading(self, optimizer: Optimizer) -> None:
        self._pilot.resume(History())
        self._adopt()
        checkpoint.reserve(optimizer.param_groups[0])

    def _adopt(self) -> None:
        """Take the state that loading left in the first group, even if no hook told of it."""
        if (first := self._optimizers[0].param_groups[0]).get(checkpoint.HISTORY):
            self.load_state_dict(first)

    def _history(self, saved: dict[str, Any]) -> History:
        return self._pilot.revived(checkpoint.read(self._host or self, self._groups, saved))

    def __getstate__(self) -> dict[str, Any]:
        """Only public classes and plain data. A copy of an optimizer has lost its hooks."""
        if (group := self._pilot.recorder.replicas.group) not in (None, False):
            raise TypeError("A process group cannot be pickled. Save optimizer.state_dict().")
        options = self._options | {"process_group": group}
        saved = {"state_dict": self.state_dict(), "report": self._pilot.report()}
        return {"optimizers": self._optimizers, "options": options} | saved

    def __setstate__(self, state: dict[str, Any]) -> None:
        Lagrangian.__init__(self, state["optimizers"], **state["options"])
        self.load_state_dict(state["state_dict"])
        self._pilot.last = state["report"]


def unwrapped(optimizer: Any) -> Any:
    while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = inner
    return optimizer


def _checked(given: Any) -> list[Optimizer]:
    optimizers = [*map(unwrapped, given if isinstance(given, (list, tuple)) else [given])]
    for optimizer in optimizers or [None]:
        name = type(optimizer).__name__
        if not (isinstance(optimizer, Optimizer) and hasattr(optimizer, "defaults")):
            raise TypeError(f"Lagrangian needs a torch optimizer or a list of them, not {name}.")
        is_lone_adam = isinstance(optimizer, FLAdam) and len(optimizers) == 1
        if isinstance(optimizer, ConstrainedOptimizer) and not is_lone_adam:
            raise TypeError(
                f"{name} keeps multipliers of its own. Pass the constraints to its backward, or "
                "give Lagrangian one of torch's optimizers."
            )
        arguments = [*inspect.signature(type(optimizer).step).parameters.values()][1:]
        if any(a.default is a.empty and a.kind is a.POSITIONAL_OR_KEYWORD for a in arguments):
            raise _refusal(optimizer)
    params = [p for each in optimizers for group in each.param_groups for p in group["params"]]
    if len(optimizers) > 1 and len(set(params)) < len(params):
        raise ValueError("Some parameters are in two of these optimizers. Give each to one.")
    return optimizers


def _refusal(optimizer: Optimizer) -> TypeError:
    return TypeError(
        f"Lagrangian cannot serve {type(optimizer).__name__}, which evaluates the model itself "
        "and needs the same objective each time. On full batches use torch_fl.FLQuasiNewton; on "
        "mini-batches, an optimizer that takes one gradient for each step."
    )
