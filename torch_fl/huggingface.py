"""Hugging Face's `Trainer`, under constraints. Needs the `huggingface` extra."""

from collections.abc import Callable
from typing import Any
from unittest import mock

from torch import Tensor, nn

from . import FLAdam
from ._constraints.constraint import Constraints, named

try:
    from transformers import Trainer
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_fl.huggingface needs transformers: install the extra `huggingface`."
    ) from error

__all__ = ["FLTrainer"]

_Function = Callable[[nn.Module, dict[str, Any]], Constraints]


class FLTrainer(Trainer):
    """Trains with `FLAdam`, at the learning rate, betas, epsilon and weight decay of `args`.

    Args:
        ineq, eq: functions of the model and of a micro-batch's inputs. They return what
            `optimizer.backward` takes, which is then averaged over the accumulated micro-batches.

    The other arguments are `Trainer`'s. Its logs gain `violation`, and `multiplier/<name>` with
    each constraint's largest multiplier.
    """

    def __init__(
        self, *args: Any, ineq: _Function | None = None, eq: _Function | None = None, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        if self.is_deepspeed_enabled:
            raise ValueError("DeepSpeed runs its own backward pass and step. Use DDP or FSDP2.")
        self._constraints = {kind: f for kind, f in (("ineq", ineq), ("eq", eq)) if f is not None}
        if self.optimizer is None and self.optimizer_cls_and_kwargs is None:
            own = self.args
            settings = {"lr": own.learning_rate, "betas": (own.adam_beta1, own.adam_beta2)}
            self.optimizer_cls_and_kwargs = FLAdam, settings | {"eps": own.adam_epsilon}

    def training_step(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        """`Trainer`'s own step, which knows how to scale the loss, with another backward pass."""
        optimizer, accelerator, batch = self._unwrapped(), self.accelerator, dict(inputs)

        def backward(loss: Tensor, **_: Any) -> None:
            parts = self.current_gradient_accumulation_steps
            with self.compute_loss_context_manager():
                constraints = {
                    kind: [{name: c / parts} for name, c in named(function(model, batch), kind)]
                    for kind, function in self._constraints.items()
                }
            loss = loss / accelerator.gradient_accumulation_steps
            optimizer.backward(loss, **constraints, scaler=accelerator.scaler)

        with mock.patch.object(accelerator, "backward", backward):
            return super().training_step(model, inputs, *args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs:
            optimizer = self._unwrapped()
            logs["violation"] = optimizer.report().violation
            for name, multipliers in optimizer.multipliers.items():
                if len(flat := multipliers.flatten()):
                    logs[f"multiplier/{name}"] = float(flat[flat.abs().argmax()])
        super().log(logs, *args, **kwargs)

    def _unwrapped(self) -> Any:
        optimizer: Any = self.optimizer
        while hasattr(optimizer, "optimizer"):
            optimizer = optimizer.optimizer
        if not hasattr(optimizer, "multipliers"):
            raise TypeError(
                f"FLTrainer needs one of torch_fl's optimizers, not {type(optimizer).__name__}. "
                "Pass none to get FLAdam."
            )
        return optimizer
