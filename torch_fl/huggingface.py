"""Hugging Face's `Trainer`, under constraints. Needs the `huggingface` extra."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from . import FLAdam, Lagrangian
from ._constraints.constraint import Constraints, named
from ._lagrangian import unwrapped
from ._step.optimizer import FLOptimizer

try:
    from transformers import Trainer
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_fl.huggingface needs transformers: install the extra `huggingface`."
    ) from error

__all__ = ["FLTrainer"]

_Function = Callable[..., Constraints]
_KINDS = ("ineq", "eq")


class FLTrainer(Trainer):
    """Trains under constraints, with the optimizer that `args` names. It mixes with TRL's trainers.

    Args:
        ineq, eq: functions of the model and of a micro-batch's inputs, which return what a
            `Lagrangian` takes. A third argument, `outputs`, gets those of the loss's forward pass.

    The other arguments are `Trainer`'s. Its logs gain `violation`, and `multiplier/<name>` with
    each constraint's largest multiplier.
    """

    lagrangian: Lagrangian | None = None  # once training has begun
    _served: Any = None  # its optimizer

    def __init__(
        self, *args: Any, ineq: _Function | None = None, eq: _Function | None = None, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        if self.is_deepspeed_enabled:
            raise ValueError("DeepSpeed runs its own backward pass and step. Use DDP or FSDP2.")
        self._constraints = {kind: f for kind, f in (("ineq", ineq), ("eq", eq)) if f is not None}
        # A subclass's `compute_loss` need not call ours, so the constraints go around the last one.
        self.compute_loss = self._compute_constrained_loss  # type: ignore[method-assign]

    def __init_subclass__(cls, **options: Any) -> None:
        """A trainer that comes before this one in the bases would refuse `ineq` and `eq`."""
        super().__init_subclass__(**options)
        earlier, init = cls.__mro__[: cls.__mro__.index(FLTrainer)], cls.__init__
        if all(issubclass(base, FLTrainer) for base in earlier):
            return
        kinds = [kind for kind in _KINDS if kind not in inspect.signature(init).parameters]

        @functools.wraps(init)
        def __init__(self: FLTrainer, *args: Any, **kwargs: Any) -> None:
            given = {kind: f for kind in kinds if (f := kwargs.pop(kind, None)) is not None}
            init(self, *args, **kwargs)
            self._constraints |= given

        cls.__init__ = __init__  # type: ignore[method-assign]

    @staticmethod
    def get_optimizer_cls_and_kwargs(*args: Any, **kwargs: Any) -> tuple[Any, Any]:
        kind, settings = Trainer.get_optimizer_cls_and_kwargs(*args, **kwargs)
        if kind is torch.optim.AdamW:  # the same steps, and it loads checkpoints of either
            return FLAdam, settings | {"nonfinite": "skip"}
        return kind, settings

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs:
            holder = self._holder()
            logs["violation"] = holder.report().violation
            for name, multipliers in holder.multipliers.items():
                if len(flat := multipliers.flatten()):
                    logs[f"multiplier/{name}"] = float(flat[flat.abs().argmax()])
        super().log(logs, *args, **kwargs)

    def _compute_constrained_loss(
        self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any
    ) -> Any:
        compute: Any = functools.partial(
            type(self).compute_loss, self, model, inputs, *args, **kwargs
        )
        is_training = self.optimizer is not None and model.training and torch.is_grad_enabled()
        if not is_training or kwargs.get("return_outputs"):
            return compute()
        batch, passes = dict(inputs) if isinstance(inputs, Mapping) else inputs, []

        def note(_: nn.Module, __: Any, outputs: Any) -> None:
            if torch.is_grad_enabled():  # a reference policy's pass has no gradient
                passes.append(outputs)

        # Compiled code would be traced anew for a hook, so there is none unless it is needed.
        is_needed = any(map(_wants_outputs, self._constraints.values()))
        with model.register_forward_hook(note) if is_needed else nullcontext():
            loss = compute().mean()
        constraints = {k: _called(f, model, batch, passes) for k, f in self._constraints.items()}
        # `Trainer` divides what it gets by the number of micro-batches, unless the loss is a share.
        parts, holder = self.current_gradient_accumulation_steps, self._holder()
        shares = parts if self._is_a_share(kwargs.get("num_items_in_batch")) else 1
        self._warn_of_skips(holder)
        if isinstance(holder, Lagrangian):
            return holder(loss * shares, **constraints) / shares
        divided = {k: {n: c / parts for n, c in named(own, k)} for k, own in constraints.items()}
        holder.backward(loss * shares / parts, **divided, scaler=self.accelerator.scaler)
        return loss.detach().requires_grad_()

    def _is_a_share(self, items: Tensor | int | None) -> bool:
        if (declared := getattr(self, "loss_is_scaled_for_ga", None)) is not None:
            return bool(declared)
        is_counted = self.model_accepts_loss_kwargs and items is not None
        return is_counted or self.compute_loss_func is not None

    def _holder(self) -> Any:
        """Of the multipliers. Each trial of a search has a new optimizer."""
        optimizer = unwrapped(self.optimizer)
        if isinstance(optimizer, FLOptimizer):
            return optimizer
        if optimizer is not self._served:
            self.lagrangian, self._served = Lagrangian(optimizer, nonfinite="skip"), optimizer
        return self.lagrangian

    def _warn_of_skips(self, holder: Any) -> None:
        if self.accelerator.scaler is None and holder.report().status == "skipped":
            warnings.warn(
                "A step was skipped for a NaN or inf in a constraint or a gradient. If this is "
                "common, mask empty batches with Constraint(value, observed=...).",
                RuntimeWarning,
                stacklevel=1,
            )


def _wants_outputs(function: _Function) -> bool:
    arguments = inspect.signature(function).parameters
    places = (a for a in arguments.values() if a.kind <= a.POSITIONAL_OR_KEYWORD)
    return "outputs" in arguments or sum(a.default is a.empty for a in places) > 2


def _called(function: _Function, model: nn.Module, batch: Any, passes: list[Any]) -> Constraints:
    if not _wants_outputs(function):
        return function(model, batch)
    if not passes:
        raise ValueError(
            "This trainer computes its loss without calling the whole model, so there are no "
            "outputs to pass. Drop that argument, and call the model in the constraint."
        )
    if "outputs" in inspect.signature(function).parameters:
        return function(model, batch, outputs=passes[0])
    return function(model, batch, passes[0])
