"""Drives the law from someone else's optimizers, through torch's hooks."""

import inspect
import math
import weakref
from typing import Any

from torch.optim import Optimizer

from torch_fl._core.optimizer.base import ConstrainedOptimizer
from torch_fl._core.optimizer.history import History
from torch_fl._core.optimizer.wrappers import refuse_opacus
from torch_fl._core.parameters.replicas import ProcessGroup
from torch_fl._core.saving import checkpoint
from torch_fl._core.torch_internals import never_compiled

from .driver import Driver, Settings
from .optimizers import Ruler, rates_of, shrink
from .schedule import is_stride_due

_LISTENERS: "weakref.WeakKeyDictionary[Optimizer, weakref.ref[Listener]]"
_LISTENERS = weakref.WeakKeyDictionary()


class Listener:
    """The state rides in the first optimizer's `state_dict`, under the name of its `owner`."""

    def __init__(
        self, owner: Any, optimizers: list[Optimizer], settings: Settings, group: ProcessGroup
    ) -> None:
        _check(optimizers)
        self.driver = Driver(group)
        self.hooks: list[Any] = []
        self._owner, self._optimizers, self._settings = owner, optimizers, settings
        self._verdicts: dict[Optimizer, bool] = {}  # whether each of those yet to step may do so
        self._ruler: Ruler | None = None
        self.adopt()
        for optimizer in optimizers:
            if optimizer in _LISTENERS and (older := _LISTENERS[optimizer]()) is not None:
                while older.hooks:
                    older.hooks.pop().remove()
            _LISTENERS[optimizer] = weakref.ref(self)
            self.hooks.append(optimizer.register_step_pre_hook(self._before_step))
            self.hooks.append(optimizer.register_step_post_hook(self._after_step))
        first = optimizers[0]
        checkpoint.reserve(first.param_groups[0])
        self.hooks.append(first.register_state_dict_post_hook(self._on_saving, prepend=True))
        self.hooks.append(first.register_load_state_dict_pre_hook(self._before_loading))
        self.hooks.append(first.register_load_state_dict_post_hook(self._on_loading, prepend=True))
        self.driver.ends_with(owner)

    @property
    def groups(self) -> list[dict[str, Any]]:
        return [group for optimizer in self._optimizers for group in optimizer.param_groups]

    def adopt(self) -> None:
        """Take the state that loading left in the first group, even if no hook told of it."""
        if (first := self._optimizers[0].param_groups[0]).get(checkpoint.HISTORY):
            self.driver.resume(self._history(first))
            checkpoint.reserve(first)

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
        if (driver := self.driver).calls or driver.misuse.unused:
            # ZeRO-2 steps its groups one by one, and hides the others meanwhile.
            groups, self._verdicts = driver.groups if driver.is_hidden else self.groups, {}
            may_step = driver.before_update(groups, self._settings, self._is_scaled(optimizer))
            self._verdicts = dict.fromkeys(self._optimizers, may_step)
            is_due, self._ruler = may_step and is_stride_due(driver.law, driver.tuning), None
            # At a low rate a move is mostly rounding.
            if is_due and max(rates := rates_of(groups)) > 0.1 * driver.law.peak_lr:
                self._ruler = Ruler(driver.space(groups), rates)
        if optimizer in self._verdicts:
            shrink(optimizer, driver.divisor)
        take = self._verdicts.get if driver.is_hidden else self._verdicts.pop
        if not take(optimizer, True):
            optimizer.zero_grad()  # torch's optimizers leave out what has no gradient

    def _after_step(self, *_: Any) -> None:
        if self._ruler is not None:
            self.driver.history.method["strides"] = self._ruler.strides()
        self._ruler = self._ruler if self._verdicts else None

    def _is_scaled(self, optimizer: Optimizer) -> bool:
        """Whether a scaler has let this optimizer step, though there may be an overflow."""
        if getattr(optimizer, "found_inf", None) is not None:  # a fused step skips by itself
            return True
        if len(self._optimizers) == 1 or (calls := self.driver.calls) is None:
            return False
        reading = self.driver.read(self.groups)[1]
        if reading.scale <= 1 or math.isfinite(reading.gradient_norm):
            return False
        own = [p.grad for g in optimizer.param_groups for p in g["params"] if p.grad is not None]
        return math.isfinite(calls.space.norm(own))

    def _on_saving(self, _: Optimizer, state_dict: dict[str, Any]) -> None:
        state_dict["param_groups"][0] |= self._owner.state_dict()

    def _before_loading(self, _: Optimizer, state_dict: dict[str, Any]) -> None:
        if (first := state_dict["param_groups"][0]).get(checkpoint.HISTORY):
            self._history(first)  # so that a refusal comes before anything is loaded

    def _on_loading(self, optimizer: Optimizer) -> None:
        self.driver.resume(History())
        self.adopt()
        checkpoint.reserve(optimizer.param_groups[0])

    def _history(self, saved: dict[str, Any]) -> History:
        return self.driver.revived(checkpoint.read(self._owner, self.groups, saved))


def _check(optimizers: list[Any]) -> None:
    for optimizer in optimizers or [None]:
        name = type(optimizer).__name__
        refuse_opacus([optimizer])
        if not (isinstance(optimizer, Optimizer) and hasattr(optimizer, "defaults")):
            raise TypeError(f"Lagrangian needs a torch optimizer or a list of them, not {name}.")
        if isinstance(optimizer, ConstrainedOptimizer):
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


def _refusal(optimizer: Optimizer) -> TypeError:
    return TypeError(
        f"Lagrangian cannot serve {type(optimizer).__name__}, which evaluates the model itself "
        "and needs the same objective each time. On full batches use torch_fl.FLQuasiNewton; on "
        "mini-batches, an optimizer that takes one gradient for each step."
    )
