"""TRL's GRPO, with limits on what the policy samples. Needs the `trl` extra."""

import atexit
import copy
import functools
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._core.devices import to_host
from ._core.saving import checkpoint as checkpoints
from ._core.summary.summary import Summary
from ._core.types import Array
from ._integrations.grpo import evaluation, measures
from ._integrations.grpo.advantages import mean_of, unlikelihood
from ._integrations.grpo.limits import Key, Limits
from ._integrations.grpo.mixer import FILE, Mixer
from ._minibatch.driver.optimizers import momentum_of

try:
    import trl
    from trl.trainer import utils

    from ._integrations.trainer.judging import JudgingTrainer
    from ._integrations.trainer.padding import Padding
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torch_fl.trl needs TRL: install the extra `trl`.") from error

__all__ = ["FLGRPOTrainer"]

_FAINT = 1e-12  # a beta that changes no step, and at which TRL still measures the KL
_OVERRIDDEN = {  # with their first parameters
    "_calculate_rewards": ["inputs", "prompts", "completions", "completion_ids_list"],
    "_generate": ["prompts"],
    "_generate_and_score_completions": ["inputs"],
    "_get_per_token_logps_and_entropies": ["model"],
    "_save_optimizer_and_scheduler": ["output_dir"],
    "_load_optimizer_and_scheduler": ["checkpoint"],
}
_READ = (
    "reward_funcs",
    "reward_func_names",
    "reward_processing_classes",
    "reward_weights",
    "beta",
    "_metrics",
)
_OF_TOKENS = ("kl", "entropy")


class FLGRPOTrainer(JudgingTrainer, trl.GRPOTrainer):
    """TRL's `GRPOTrainer`, which keeps means over its completions within limits.

    Args:
        at_most: a ceiling for each measure. A key is a function with the signature of a reward
            function, or `"length"`, `"kl"` or `"entropy"`.
        at_least: floors, likewise.

    The other arguments are `GRPOTrainer`'s. Its logs gain `limit/<name>` with each measure's mean,
    and `multiplier/<name>` with how hard that limit pulls, beside a reward that pulls with 1.
    The best checkpoint is the best of those whose evaluation was inside the limits.
    """

    _evaluation_tally: measures.MeasureTotals | None = None  # during an evaluation
    _evaluation_padding: Padding | None = None
    _tool_mask: list[list[int]] | None = None  # of the last completions: 0 for a tool's token

    def __init__(
        self,
        *args: Any,
        at_most: Mapping[Key, float] | None = None,
        at_least: Mapping[Key, float] | None = None,
        **kwargs: Any,
    ) -> None:
        _check_overridden_methods()
        limits = Limits(at_most or {}, at_least or {})
        self._limits = limits
        given = inspect.signature(super().__init__).bind(*args, **kwargs)
        config = given.arguments.get("args")
        if "entropy" in limits.keys and config and config.use_adaptive_entropy:
            raise ValueError(
                "use_adaptive_entropy and a limit on the entropy both set its weight. Drop one."
            )
        if "kl" in limits.keys and not (config and config.beta):  # or TRL keeps no reference model
            config = copy.copy(config) or trl.GRPOConfig()
            config.beta = _FAINT
            given.arguments["args"] = config
        super().__init__(*given.args, **given.kwargs)
        bonus = ("entropy_coef", "_entropy_bonus_enabled") if "entropy" in limits.keys else ()
        for name in _READ + bonus:
            if not hasattr(self, name):
                raise _moved(name)
        if bonus:
            self._entropy_bonus_enabled = True
        has_async_measure = any(map(utils.is_async_callable, limits.functions))
        if has_async_measure and not hasattr(self, "async_loop"):
            thread, self.async_loop, ready = utils.start_event_loop_in_daemon()
            ready.wait()
            atexit.register(utils.shutdown_event_loop_in_daemon, thread, self.async_loop)
        self._mixer = Mixer(limits)
        self._costs: dict[Key, Array] | None = None  # of all processes' last completions
        self._training_tally = measures.MeasureTotals()  # since the last log
        self._mixer.steering.ends_with(self)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """Train the policy. Each call is a separate run, as each trial of a search is."""
        self._mixer.resume(None)
        self._training_tally = measures.MeasureTotals()
        return super().train(*args, **kwargs)

    def summary(self) -> Summary:
        """Return where each limit stands on the recent completions, and whether it is met."""
        return self._mixer.steering.summary(self._mixer.steering.groups)

    def compute_loss(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        self._log_probs: Tensor | None = None
        self._entropies: Tensor | None = None
        loss = super().compute_loss(model, inputs, *args, **kwargs)
        mask = measures.loss_mask(inputs)
        if self._log_probs is not None and "repulsion" in inputs and inputs["repulsion"].any():
            term = unlikelihood(self._log_probs, mask, inputs["repulsion"])
            loss = loss + term / self.current_gradient_accumulation_steps
        for key in _OF_TOKENS:
            if key in self._limits.keys:
                self._note_tokens(key, self._of_tokens(key, inputs), mask)
        return loss / self._mixer.divisor if self._is_training() else loss

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if self._is_training():
            tally = self._training_tally
            for key in tally.counts:
                name = self._limits.name_of(key)
                self._metrics["train"][f"limit/{name}"] = [tally.mean(key)]
            self._training_tally = measures.MeasureTotals()
        super().log(logs, *args, **kwargs)

    def evaluation_loop(
        self,
        dataloader: Any,
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> Any:
        loop = functools.partial(
            super().evaluation_loop,
            dataloader,
            description,
            prediction_loss_only=prediction_loss_only,
            ignore_keys=ignore_keys,
            metric_key_prefix=metric_key_prefix,
        )
        if description == "Prediction" or not self._limits.keys:
            return loop()
        tally = measures.MeasureTotals()  # of all processes, so each has the same
        self._evaluation_padding = Padding(dataloader, self.accelerator)
        self._evaluation_tally = tally
        try:
            output = loop()
        finally:
            self._evaluation_tally = None
            self._evaluation_padding = None
        self._record(metric_key_prefix, evaluation.standing_of(tally, self._limits))
        limit_metrics = evaluation.metrics_of(tally, self._limits, metric_key_prefix)
        return output._replace(metrics=(output.metrics or {}) | limit_metrics)

    def _has_bounds(self) -> bool:
        return bool(self._limits.keys) or super()._has_bounds()

    def _is_training(self) -> bool:
        return self.model is not None and self.model.training

    def _of_tokens(self, key: str, inputs: Any) -> Tensor:
        """Return each token's KL or entropy, from the loss's own forward pass."""
        if key == "entropy" and self._entropies is not None:
            return self._entropies
        if key == "kl" and self._log_probs is not None and "ref_per_token_logps" in inputs:
            config: Any = self.args
            return measures.kl_of_tokens(self._log_probs, inputs, config.use_bias_correction_kl)
        raise _moved(f"each token's {key!r}")

    def _note_tokens(self, key: str, values: Tensor, mask: Tensor) -> None:
        local_rows = measures.sums_of_rows(values, mask)
        rows = to_host(self.accelerator.gather(local_rows))
        total, tokens = self._unpadded(rows).sum(0).tolist()
        if self._is_training():
            self._mixer.note(key, total, tokens)
            self._training_tally.add(key, total, tokens)
        elif self._evaluation_tally is not None:
            self._evaluation_tally.add(key, total, tokens)

    def _note_costs(self, costs: dict[Key, Array]) -> None:
        tally = self._training_tally if self._is_training() else self._evaluation_tally
        for key in self._limits.keys:
            if tally is not None and key in costs:
                tally.add_costs(key, self._unpadded(costs[key]))

    def _unpadded(self, rows: Array) -> Array:
        """Return all processes' completions, without those that pad an evaluation's last batch."""
        if self._evaluation_padding is None:
            return rows
        size = len(rows) // self.accelerator.num_processes
        places = torch.arange(size, device=self.accelerator.device)
        is_real = self.accelerator.gather(places < self._evaluation_padding.real(size))
        return rows[is_real.cpu().numpy()]

    def _get_per_token_logps_and_entropies(self, *args: Any, **kwargs: Any) -> Any:
        found = super()._get_per_token_logps_and_entropies(*args, **kwargs)
        if found[1] is not None:  # only the loss's pass over the policy asks for entropies
            self._log_probs = found[0]
            self._entropies = found[1]
        return found

    def _generate(self, *args: Any, **kwargs: Any) -> Any:
        """Generate, and keep the tools' mask: the batch's copy hides the truncated completions."""
        generated = super()._generate(*args, **kwargs)
        self._tool_mask = generated[2]
        return generated

    def _calculate_rewards(self, *args: Any, **kwargs: Any) -> Tensor:
        rewards = super()._calculate_rewards(*args, **kwargs)
        self._reward = measures.mean_reward(to_host(rewards), to_host(self.reward_weights))
        # Functions are compared by equality, as each mention of a method makes a new object.
        others = [key for key in self._limits.functions if key not in self.reward_funcs]
        scores = self._scored(others, *args, **kwargs)
        functions = [*self.reward_funcs, "length", *others]
        columns = [*to_host(rewards).T, *to_host(scores).T]
        keys: list[Key] = ["length", *self._limits.functions]
        self._costs = {key: columns[functions.index(key)] for key in keys}
        return rewards

    def _scored(self, functions: list[Any], *args: Any, **kwargs: Any) -> Tensor:
        """Return a column of lengths and one for each function, as TRL scores its own rewards."""

        def length(completion_ids: list[list[int]], **_: Any) -> list[int]:
            return measures.lengths(completion_ids, self._tool_mask)

        scorer: Any = copy.copy(self)
        # With the lengths among them no row is all None, of which TRL would warn.
        scorer.reward_funcs = [length, *functions]
        scorer.reward_func_names = ["length", *map(self._limits.name_of, functions)]
        scorer.reward_processing_classes = [None] * len(scorer.reward_funcs)
        return super(FLGRPOTrainer, scorer)._calculate_rewards(*args, **kwargs)

    def _generate_and_score_completions(self, inputs: Any) -> dict[str, Any]:
        self._costs = None
        self._tool_mask = None
        batch = super()._generate_and_score_completions(inputs)
        advantages: Any = batch.get("advantages")
        if self._costs is None or getattr(advantages, "shape", None) != (len(inputs),):
            raise _moved("the rewards and advantages")
        # The batch has the last word on a length, but it hides the completions that it masks.
        local_tokens = measures.loss_mask(batch).sum(1)
        tokens = to_host(self.accelerator.gather(local_tokens))
        self._costs["length"] = np.where(tokens > 0, tokens, self._costs["length"])
        self._note_costs(self._costs)
        if not (self._is_training() and self._limits.keys):
            return batch

        args = self.args
        steps = args.steps_per_generation * args.num_iterations / args.gradient_accumulation_steps
        all_advantages = to_host(self.accelerator.gather(advantages))
        relative_lr = self._get_learning_rate() / (args.learning_rate or 1)
        momentum = momentum_of(self.optimizer.param_groups) ** steps
        mix = self._mixer.mixed(
            self._costs, all_advantages, self.num_generations, self._reward, relative_lr, momentum
        )

        # The loss weighs a token by 1 over the mean length, but for these two.
        length = mean_of(self._costs["length"])
        max_length = args.max_completion_length or length
        scales = {"luspo": length, "dr_grpo": length / max_length}
        scale = scales.get(args.loss_type, 1)

        first_row = self.accelerator.process_index * len(advantages)
        rows = slice(first_row, first_row + len(advantages))
        batch["advantages"] = advantages - advantages.new_tensor(mix.penalties[rows])
        batch["repulsion"] = advantages.new_tensor(scale * mix.repulsion[rows])
        if "kl" in mix.coefficients:
            beta = args.beta + mix.coefficients["kl"]
            self.beta = beta or _FAINT
        if "entropy" in mix.coefficients:
            self.entropy_coef = args.entropy_coef - scale * mix.coefficients["entropy"]
        for name, multipliers in self._mixer.steering.history.constraints.items():
            largest = float(multipliers["multiplier"].max())
            self._metrics["train"][f"multiplier/{name}"].append(largest)
        return batch

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        if self.args.should_save:
            entries = checkpoints.entries(self, [], self._mixer.saved())
            torch.save(entries, Path(output_dir) / FILE)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None:
            path = Path(checkpoint) / FILE
            if path.exists():
                entries = torch.load(path, weights_only=True)
                self._mixer.resume(checkpoints.read(self, [], entries))
        super()._load_optimizer_and_scheduler(checkpoint)


def _check_overridden_methods() -> None:
    """Raise if `GRPOTrainer` lacks a method that we override, or has changed its parameters."""
    for name, expected in _OVERRIDDEN.items():
        method = getattr(trl.GRPOTrainer, name, None)
        parameters = list(inspect.signature(method).parameters) if method else []
        after_self = parameters[1:]
        if after_self[: len(expected)] != expected:
            raise _moved(name)


def _moved(what: str) -> RuntimeError:
    return RuntimeError(
        f"FLGRPOTrainer relies on {what} of GRPOTrainer, which TRL {trl.__version__} lacks or has "
        "changed. Install trl>=1.20,<1.22, or upgrade torch_fl."
    )
