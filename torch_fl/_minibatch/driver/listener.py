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
from torch_fl._core.parameters.space import Groups
from torch_fl._core.saving import checkpoint
from torch_fl._core.torch_internals import never_compiled

from ..law.probe_schedule import is_step_size_due
from .driver import Driver, Settings
from .optimizers import divide_gradient, rates_of
from .step_meter import StepMeter

_MIN_MEASURED_LR = 0.1  # of its peak; at a lower lr, a parameter's move is mostly rounding

# Each optimizer's one listener.
_LISTENERS: "weakref.WeakKeyDictionary[Optimizer, weakref.ref[Listener]]"
_LISTENERS = weakref.WeakKeyDictionary()


class Listener:
    """Hooks a `Driver` to the steps and the checkpoints of one or more optimizers.

    The law's state is saved in the first optimizer's `state_dict`, under the name of `owner`.
    """

    def __init__(
        self, owner: Any, optimizers: list[Optimizer], settings: Settings, group: ProcessGroup
    ) -> None:
        _check(optimizers)
        self.driver = Driver(group, may_skip_rows=True)
        self.hooks: list[Any] = []  # empty once a newer listener has taken over
        self._owner = owner
        self._optimizers = optimizers
        self._settings = settings
        self._may_step: dict[Optimizer, bool] = {}  # for each that has yet to take this step
        self._meter: StepMeter | None = None

        self.adopt_loaded_state()
        for optimizer in optimizers:
            self._listen_to(optimizer)
        first = optimizers[0]
        checkpoint.reserve(first.param_groups[0])
        self.hooks.append(first.register_state_dict_post_hook(self._on_saving, prepend=True))
        self.hooks.append(first.register_load_state_dict_pre_hook(self._before_loading))
        self.hooks.append(first.register_load_state_dict_post_hook(self._on_loading, prepend=True))
        self.driver.ends_with(owner)

    @property
    def groups(self) -> Groups:
        """The parameter groups of all the optimizers."""
        return [group for optimizer in self._optimizers for group in optimizer.param_groups]

    def adopt_loaded_state(self) -> None:
        """Take the state that loading left in the first group, even if no hook told of it."""
        first_group = self._optimizers[0].param_groups[0]
        if first_group.get(checkpoint.HISTORY):
            self.driver.resume(self._history(first_group))
            checkpoint.reserve(first_group)

    def _listen_to(self, optimizer: Optimizer) -> None:
        """Hook into an optimizer's steps, and unhook any older listener."""
        older = _LISTENERS[optimizer]() if optimizer in _LISTENERS else None
        while older is not None and older.hooks:
            older.hooks.pop().remove()
        _LISTENERS[optimizer] = weakref.ref(self)
        self.hooks.append(optimizer.register_step_pre_hook(self._before_step))
        self.hooks.append(optimizer.register_step_post_hook(self._after_step))

    def _before_step(self, optimizer: Optimizer, args: tuple, kwargs: dict[str, Any]) -> Any:
        """Prepare the update now, or return arguments whose closure does so once it has run."""
        closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
        if not callable(closure):
            return self._before_update(optimizer)
        has_run = False

        def closure_then_update() -> Any:
            nonlocal has_run
            if has_run:
                raise _refusal(optimizer)
            has_run = True
            loss = closure()
            self._before_update(optimizer)
            return loss

        if "closure" in kwargs:
            return args, kwargs | {"closure": closure_then_update}
        return (args[0], closure_then_update, *args[2:]), kwargs

    @never_compiled
    def _before_update(self, optimizer: Optimizer) -> None:
        """Divide the optimizer's gradient as the law asks, or clear it to skip the step."""
        driver = self.driver
        if driver.pending or driver.misuse.has_lost_scalars(self.groups):
            self._advance_the_law(optimizer)
        if optimizer not in self._may_step:
            return
        divide_gradient(optimizer, driver.divisor)
        may_step = self._may_step[optimizer]
        if not driver.is_hidden:  # ZeRO-2 steps one optimizer once for each of its groups
            del self._may_step[optimizer]
        if not may_step:
            optimizer.zero_grad()  # torch's optimizers leave out what has no gradient

    def _advance_the_law(self, optimizer: Optimizer) -> None:
        """Advance it for all the optimizers, when the first of them steps."""
        driver = self.driver
        # While ZeRO-2 steps one group it hides the others, so those of the last call are used.
        groups = driver.groups if driver.is_hidden else self.groups
        self._may_step = {}  # in case `before_update` raises
        may_step = driver.before_update(groups, self._settings, self._is_scaled(optimizer))
        self._may_step = dict.fromkeys(self._optimizers, may_step)

        self._meter = None
        if may_step and is_step_size_due(driver.law, driver.tuning.probe_schedule):
            rates = rates_of(groups)
            if max(rates) > _MIN_MEASURED_LR * driver.law.peak_lr:
                self._meter = StepMeter(driver.space(groups), rates)

    def _after_step(self, *_: Any) -> None:
        if self._meter is not None:
            self.driver.history.method["measured_steps"] = self._meter.steps_per_lr()
        if not self._may_step:  # all have stepped
            self._meter = None

    def _is_scaled(self, optimizer: Optimizer) -> bool:
        """Return whether a scaler has let this optimizer step, though there may be an overflow."""
        if getattr(optimizer, "found_inf", None) is not None:  # a fused step skips by itself
            return True
        if len(self._optimizers) == 1 or self.driver.pending is None:
            return False
        # A scaler judges each optimizer by its own gradients, and the overflow may be another's.
        step, readout = self.driver.read(self.groups)
        if readout.loss_scale <= 1 or math.isfinite(readout.grad_norm):
            return False
        grads = [parameter.grad for parameter in _params(optimizer) if parameter.grad is not None]
        return math.isfinite(step.space.norm(grads))

    def _on_saving(self, _: Optimizer, state_dict: dict[str, Any]) -> None:
        state_dict["param_groups"][0] |= self._owner.state_dict()

    def _before_loading(self, _: Optimizer, state_dict: dict[str, Any]) -> None:
        first_group = state_dict["param_groups"][0]
        if first_group.get(checkpoint.HISTORY):
            self._history(first_group)  # so that a refusal comes before anything is loaded

    def _on_loading(self, optimizer: Optimizer) -> None:
        self.driver.resume(History())
        self.adopt_loaded_state()
        checkpoint.reserve(optimizer.param_groups[0])

    def _history(self, saved_group: dict[str, Any]) -> History:
        return self.driver.revived(checkpoint.read(self._owner, self.groups, saved_group))


def _params(optimizer: Optimizer) -> list[Any]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def _check(optimizers: list[Any]) -> None:
    """Raise unless the law can listen to these optimizers."""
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
        if _needs_a_closure(optimizer):
            raise _refusal(optimizer)
    params = [parameter for optimizer in optimizers for parameter in _params(optimizer)]
    if len(optimizers) > 1 and len(set(params)) < len(params):
        raise ValueError("Some parameters are in two of these optimizers. Give each to one.")


def _needs_a_closure(optimizer: Optimizer) -> bool:
    """Return whether its `step` has a required argument beside `self`, as that of LBFGS has."""
    arguments = list(inspect.signature(type(optimizer).step).parameters.values())[1:]
    return any(
        argument.default is argument.empty and argument.kind is argument.POSITIONAL_OR_KEYWORD
        for argument in arguments
    )


def _refusal(optimizer: Optimizer) -> TypeError:
    return TypeError(
        f"Lagrangian cannot serve {type(optimizer).__name__}, which evaluates the model itself "
        "and needs the same objective each time. On full batches use torch_fl.FLQuasiNewton; on "
        "mini-batches, an optimizer that takes one gradient for each step."
    )
