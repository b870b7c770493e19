"""Hugging Face's `Trainer`, under constraints. Needs the `huggingface` extra."""

import functools
import inspect
import re
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from . import FLAdam, Lagrangian, Verdict, certify
from ._core.constraints.constraint import Constraints, named
from ._core.constraints.evaluation import listed
from ._core.modes import auditing
from ._core.randomness import Generators, SideStream
from ._core.warnings import warn
from ._full_batch.step.optimizer import FLOptimizer
from ._integrations.trainer import evaluation
from ._integrations.trainer.functions import Function, called, wants_outputs
from ._minibatch.lagrangian import unwrapped
from ._verify.data.loaders import length_of
from ._verify.data.parts import taken
from ._verify.pooling.audit import Audit
from ._verify.pooling.transfer import on_the_host

try:
    from accelerate.utils import gather_object
    from transformers import Trainer
    from transformers.trainer_pt_utils import find_batch_size
    from transformers.trainer_utils import default_compute_objective

    from ._integrations.trainer.judging import JudgingTrainer
    from ._integrations.trainer.padding import Padding, inseparable
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_fl.huggingface needs transformers: install the extra `huggingface`."
    ) from error

__all__ = ["FLTrainer"]

_ARGUMENTS = ("ineq", "eq", "probes", "tolerance")
_OUR_METRICS = re.compile(r"_(violation|constrained_loss|constraint/.*)$")


class _Evaluation(NamedTuple):
    """What lasts for one loop over an evaluation set."""

    audit: Audit
    padding: Padding
    draws: SideStream  # the constraints' random numbers


class FLTrainer(JudgingTrainer):
    """Trains under constraints, with the optimizer that `args` names. It mixes with TRL's trainers.

    Args:
        ineq: a function of the model and of a micro-batch's inputs, which returns constraints in
            any form. A third argument, `outputs`, gets those of the loss's forward pass.
        eq: the same for equalities.
        probes: whether to take extra backward passes, as in `Lagrangian`.
        tolerance: how far an equality may be off in an evaluation, as in `check`.

    The other arguments are `Trainer`'s. Its logs gain `violation`, and `multiplier/<name>` with
    each constraint's largest multiplier. Evaluations gain `violation`, `constraint/<name>` and
    `constrained_loss`. The best checkpoint is the best of those whose evaluation met the bounds.
    """

    lagrangian: Lagrangian | None = None  # once training has begun
    _served: Any = None  # its optimizer
    _evaluation: _Evaluation | None = None  # the one that is under way
    _is_in_prediction_step = False  # a loss that is computed elsewhere is not on its batches
    _has_checked_forms = False

    def __init__(
        self,
        *args: Any,
        ineq: Function | None = None,
        eq: Function | None = None,
        probes: bool | Literal["auto"] = "auto",
        tolerance: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._probes = probes
        self._tolerance = tolerance
        self._trained_names: set[str] = set()  # an evaluation that lacks one has not met it
        if self.is_deepspeed_enabled:
            raise ValueError(
                "FLTrainer does not drive DeepSpeed. Use DDP or FSDP2, or Lagrangian in a loop."
            )
        self._constraints = {kind: f for kind, f in (("ineq", ineq), ("eq", eq)) if f is not None}
        # A subclass's `compute_loss` need not call ours, so the constraints go around the last one.
        self.compute_loss = self._compute_constrained_loss  # type: ignore[method-assign]
        self.training_step = self._constrained_training_step  # type: ignore[method-assign]
        self.prediction_step = self._noting_prediction_step  # type: ignore[method-assign]

    def __init_subclass__(cls, **options: Any) -> None:
        """A trainer that comes before this one in the bases would refuse our arguments."""
        super().__init_subclass__(**options)
        earlier, init = cls.__mro__[: cls.__mro__.index(FLTrainer)], cls.__init__
        if all(issubclass(base, FLTrainer) for base in earlier):
            return
        kinds = [kind for kind in _ARGUMENTS if kind not in inspect.signature(init).parameters]

        @functools.wraps(init)
        def __init__(self: FLTrainer, *args: Any, **kwargs: Any) -> None:
            popped = {kind: kwargs.pop(kind, None) for kind in kinds}
            given = {kind: value for kind, value in popped.items() if value is not None}
            init(self, *args, **kwargs)
            self._probes = given.pop("probes", self._probes)
            self._tolerance = given.pop("tolerance", self._tolerance)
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
                flat = multipliers.flatten()
                if len(flat):
                    logs[f"multiplier/{name}"] = float(flat[flat.abs().argmax()])
        super().log(logs, *args, **kwargs)

    def certify(self, held_out: Any, *, confidence: float = 0.95) -> Verdict:
        """End a run with `torch_fl.certify`, which may move the weights. Save the model after it.

        Args:
            held_out: a data set that had no part in training or in choosing the checkpoint.
        """
        if set(self._constraints) != {"ineq"}:
            raise ValueError("certify needs ineq=, and no sample can vouch for an eq=.")
        evaluated = self.eval_dataset
        evaluated = list(evaluated.values()) if isinstance(evaluated, dict) else [evaluated]
        if self.args.metric_for_best_model and any(held_out is each for each in evaluated):
            raise ValueError(
                "held_out is an eval_dataset, which has helped to choose the model, and so cannot "
                "vouch for it. Pass other samples."
            )
        ineq = self._constraints["ineq"]

        def loss(model: nn.Module, inputs: Any) -> Tensor:
            with self.compute_loss_context_manager():
                losses: Any = type(self).compute_loss(self, model, self._prepare_inputs(inputs))
            return losses.mean()

        def bounds(model: nn.Module, inputs: Any) -> Constraints:
            batch = self._prepare_inputs(inputs)
            with self.compute_loss_context_manager():
                return called(ineq, model, batch, [model(**batch)] if wants_outputs(ineq) else [])

        return certify(
            self.model,
            self.get_train_dataloader(),
            self.get_test_dataloader(held_out),
            loss=loss,
            ineq=bounds,
            confidence=confidence,
            optimizer=self.optimizer,
        )

    def evaluation_loop(
        self,
        dataloader: Any,
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> Any:
        audit = Audit(tolerance=self._tolerance)
        is_judged = description != "Prediction" and bool(self._constraints)
        outer = self._evaluation  # a callback or `compute_metrics` may start a loop inside another
        if is_judged:
            padding = Padding(dataloader, self.accelerator)
            draws = SideStream(Generators([self.args.device]))
            self._evaluation = _Evaluation(audit, padding, draws)
        else:
            self._evaluation = None
        try:
            output = super().evaluation_loop(
                dataloader,
                description,
                prediction_loss_only=prediction_loss_only,
                ignore_keys=ignore_keys,
                metric_key_prefix=metric_key_prefix,
            )
        finally:
            self._evaluation = outer
        if not is_judged:
            return output
        audit.finish()
        trained = set(gather_object(list(self._trained_names)))
        outcome = evaluation.outcome(gather_object([audit]), trained, self._constraints)
        self._record(metric_key_prefix, outcome.standing)
        metrics = output.metrics or {}
        loss = metrics.get(f"{metric_key_prefix}_loss")
        return output._replace(metrics=metrics | outcome.metrics(metric_key_prefix, loss))

    def hyperparameter_search(
        self, hp_space: Any = None, compute_objective: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        def default(metrics: dict[str, float]) -> float:  # it would add ours to the user's
            theirs = {k: v for k, v in metrics.items() if not _OUR_METRICS.search(k)}
            return default_compute_objective(theirs)

        objective = compute_objective or default
        return super().hyperparameter_search(hp_space, objective, *args, **kwargs)

    def _has_bounds(self) -> bool:
        return bool(self._constraints) or super()._has_bounds()

    def _load_optimizer_and_scheduler(self, *args: Any, **kwargs: Any) -> None:
        self._holder()  # FSDP's loader fills only the keys that the optimizer has by then
        super()._load_optimizer_and_scheduler(*args, **kwargs)

    def _constrained_training_step(self, *args: Any, **kwargs: Any) -> Any:
        self._has_constrained = False
        loss = type(self).training_step(self, *args, **kwargs)
        if self._constraints and not self._has_constrained:
            raise ValueError(
                f"The training_step of {type(self).__name__} never calls compute_loss, so the "
                "constraints would have no effect. Call a Lagrangian on the loss in that method."
            )
        return loss

    def _noting_prediction_step(
        self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """Without labels, or when it generates, a trainer's step does not call `compute_loss`."""
        batch = dict(inputs) if isinstance(inputs, Mapping) else inputs
        self._has_noted = False
        self._is_in_prediction_step = True
        try:
            result = type(self).prediction_step(self, model, inputs, *args, **kwargs)
        finally:
            self._is_in_prediction_step = False
        if self._evaluation is not None and not self._has_noted:
            batch = self._prepare_inputs(batch)
            with torch.no_grad(), self.compute_loss_context_manager():
                passes = [model(**batch)] if self._needs_outputs() else []
                self._note_batch(self._evaluation, model, batch, passes)
        return result

    def _compute_constrained_loss(
        self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any
    ) -> Any:
        compute: Any = functools.partial(
            type(self).compute_loss, self, model, inputs, *args, **kwargs
        )
        is_training = self.optimizer is not None and model.training and torch.is_grad_enabled()
        current = self._evaluation if self._is_in_prediction_step else None
        if current is None and (not is_training or kwargs.get("return_outputs")):
            return compute()
        batch, passes = dict(inputs) if isinstance(inputs, Mapping) else inputs, []

        def note(_: nn.Module, __: Any, outputs: Any) -> None:
            if torch.is_grad_enabled() or not is_training:  # a reference policy's has no gradient
                passes.append(outputs)

        # Compiled code would be traced anew for a hook, so there is none unless it is needed.
        with model.register_forward_hook(note) if self._needs_outputs() else nullcontext():
            result = compute()
        if current is not None:
            self._note_batch(current, model, batch, passes)
            return result
        constraints = self._evaluated(model, batch, passes)
        if not self._has_checked_forms and self._will_pool():  # now, and not hours later
            evaluation.refuse_unstated(**constraints)
        self._has_checked_forms = True
        for kind, given in constraints.items():
            if given is not None:
                self._trained_names.update(name for name, _ in named(given, kind))
        return self._constrained(result.mean(), constraints, kwargs.get("num_items_in_batch"))

    def _evaluated(self, model: nn.Module, batch: Any, passes: list[Any]) -> dict[str, Any]:
        return {k: called(f, model, batch, passes) for k, f in self._constraints.items()}

    def _will_pool(self) -> bool:
        """Return whether training will stop for an evaluation of several batches."""
        if self.args.eval_strategy == "no":
            return False
        given = self.eval_dataset
        lengths = map(length_of, given.values() if isinstance(given, dict) else [given])
        return any(length is None or length > self.args.eval_batch_size for length in lengths)

    def _note_batch(
        self, current: _Evaluation, model: nn.Module, batch: Any, passes: list[Any]
    ) -> None:
        self._has_noted = True
        padding = current.padding
        rows = find_batch_size(batch) or 1
        size = padding.batch_size(rows)
        real = padding.real(size)
        is_separable = rows == size or (padding.can_collate and not self._needs_outputs())
        if padding.starts_within_a_batch(size) and not is_separable:
            raise inseparable(size)  # on all processes, so that none waits
        if 0 < real < size and rows == size:
            rows = np.arange(real)
            batch = taken(batch, rows, size)
            passes = [taken(outputs, rows, size) for outputs in passes]
        elif 0 < real < size:  # the collator has packed or paired the samples
            batch = self._prepare_inputs(padding.collated(real))
        try:
            with current.draws.drawing(), auditing():  # so that it does not change the training
                constraints = self._evaluated(model, batch, passes)
            if real:
                moved, _ = on_the_host(listed(constraints.get("ineq"), constraints.get("eq")))
                current.audit.note(moved)
        except Exception as error:
            error.add_note(
                "FLTrainer calls ineq and eq on the evaluation's batches too, where "
                "model.training is False. For constraints on training batches alone, return None "
                "unless model.training. No checkpoint then counts as meeting them."
            )
            raise

    def _needs_outputs(self) -> bool:
        return any(map(wants_outputs, self._constraints.values()))

    def _constrained(self, loss: Tensor, constraints: dict[str, Any], items: Any) -> Tensor:
        # `Trainer` divides what it gets by the number of micro-batches, unless the loss is a share.
        parts, holder = self.current_gradient_accumulation_steps, self._holder()
        shares = parts if self._is_a_share(items) else 1
        self._warn_of_skips(holder)
        self._has_constrained = True
        if isinstance(holder, Lagrangian):
            return holder(loss * shares, **constraints) / shares
        divided = {k: {n: c / parts for n, c in named(own, k)} for k, own in constraints.items()}
        holder.backward(loss * shares / parts, **divided, scaler=self.accelerator.scaler)
        return loss.detach().requires_grad_()

    def _is_a_share(self, items: Tensor | int | None) -> bool:
        declared = getattr(self, "loss_is_scaled_for_ga", None)
        if declared is not None:
            return bool(declared)
        is_counted = self.model_accepts_loss_kwargs and items is not None
        return is_counted or self.compute_loss_func is not None

    def _holder(self) -> Any:
        """Of the multipliers. Each trial of a search has a new optimizer."""
        optimizer = unwrapped(self.optimizer)
        if isinstance(optimizer, FLOptimizer):
            return optimizer
        if optimizer is not self._served:
            self.lagrangian = Lagrangian(optimizer, nonfinite="skip", probes=self._probes)
            self._served = optimizer
        return self.lagrangian

    def _warn_of_skips(self, holder: Any) -> None:
        if self.accelerator.scaler is None and holder.report().status == "skipped":
            warn(
                "A step was skipped for a NaN or inf in a constraint or a gradient. If this is "
                "common, mask empty batches with Constraint(value, observed=...)."
            )
