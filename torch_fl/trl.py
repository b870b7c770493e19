"""TRL's GRPO, with limits on what the policy samples. Needs the `trl` extra."""

import atexit
import copy
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._driver.optimizers import momentum_of
from ._grpo.advantages import mean_of, unlikelihood
from ._grpo.limits import Key, Limits
from ._grpo.mixer import FILE, Mixer
from ._step import checkpoint as checkpoints
from ._summary.ranking import demoted, ranked, warn_if_unmet
from ._summary.summary import Summary
from ._types import Array, to_host

try:
    import trl
    from trl.trainer import utils
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torch_fl.trl needs TRL: install the extra `trl`.") from error

__all__ = ["FLGRPOTrainer"]

_FAINT = 1e-12  # a beta that changes no step, and at which TRL still measures the KL
_OVERRIDDEN = {  # with their first parameters
    "_calculate_rewards": ["inputs", "prompts", "completions", "completion_ids_list"],
    "_generate_and_score_completions": ["inputs"],
    "_get_per_token_logps_and_entropies": ["model"],
    "_save_optimizer_and_scheduler": ["output_dir"],
    "_load_optimizer_and_scheduler": ["checkpoint"],
}
_READ = ("reward_funcs", "reward_func_names", "reward_processing_classes", "beta", "_metrics")


class FLGRPOTrainer(trl.GRPOTrainer):
    """TRL's `GRPOTrainer`, which keeps means over its completions within limits.

    Args:
        at_most: a ceiling for each measure. A key is a function with the signature of a reward
            function, or `"length"`, `"kl"` or `"entropy"`, as TRL logs them.
        at_least: floors, likewise.

    The other arguments are `GRPOTrainer`'s. Its logs gain `limit/<name>` with each measure's mean,
    and `multiplier/<name>` with how hard that limit pulls, beside a reward that pulls with 1.
    """

    def __init__(
        self,
        *args: Any,
        at_most: Mapping[Key, float] | None = None,
        at_least: Mapping[Key, float] | None = None,
        **kwargs: Any,
    ) -> None:
        for name, expected in _OVERRIDDEN.items():
            method = getattr(trl.GRPOTrainer, name, None)
            found = [*inspect.signature(method).parameters][1:] if method else []
            if found[: len(expected)] != expected:
                raise _moved(name)
        self._limits = limits = Limits(at_most or {}, at_least or {})
        given = inspect.signature(super().__init__).bind(*args, **kwargs)
        config = given.arguments.get("args")
        if "entropy" in limits.keys and config and config.use_adaptive_entropy:
            raise ValueError(
                "use_adaptive_entropy and a limit on the entropy both set its weight. Drop one."
            )
        if "kl" in limits.keys and not (config and config.beta):  # or TRL keeps no reference model
            given.arguments["args"] = config = copy.copy(config) or trl.GRPOConfig()
            config.beta = _FAINT
        super().__init__(*given.args, **given.kwargs)
        bonus = ("entropy_coef", "_entropy_bonus_enabled") if "entropy" in limits.keys else ()
        for name in (name for name in _READ + bonus if not hasattr(self, name)):
            raise _moved(name)
        if bonus:
            self._entropy_bonus_enabled = True
        if any(map(utils.is_async_callable, limits.functions)) and not hasattr(self, "async_loop"):
            thread, self.async_loop, ready = utils.start_event_loop_in_daemon()
            ready.wait()
            atexit.register(utils.shutdown_event_loop_in_daemon, thread, self.async_loop)
        self._mixer = Mixer(limits)
        self._costs: dict[Key, Array] | None = None  # of all processes' last completions
        self._mixer.steering.ends_with(self)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """Each call is a run of its own, as each trial of a search is."""
        self._mixer.resume(None)
        return super().train(*args, **kwargs)

    def summary(self) -> Summary:
        """Where each limit stands on the recent completions, and whether it is met."""
        return self._mixer.steering.summary(self._mixer.steering.groups)

    def compute_loss(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        self._log_probs: Tensor | None = None  # stays so under a fused loss
        loss = super().compute_loss(model, inputs, *args, **kwargs)
        if self._log_probs is not None and "repulsion" in inputs and inputs["repulsion"].any():
            term = unlikelihood(self._log_probs, inputs["completion_mask"], inputs["repulsion"])
            loss = loss + term / self.current_gradient_accumulation_steps
        is_training = self._is_training()
        logged = self._metrics["train" if is_training else "eval"]
        for key in (key for key in ("kl", "entropy") if key in self._limits.keys):
            if not logged.get(key):
                raise _moved(f"the metric {key!r}")
            logged[f"limit/{key}"].append(logged[key][-1])
            if is_training:
                self._mixer.note(key, logged[key][-1])
        return loss / self._mixer.divisor if is_training else loss

    def _is_training(self) -> bool:
        return self.model is not None and self.model.training

    def _get_per_token_logps_and_entropies(self, *args: Any, **kwargs: Any) -> Any:
        found = super()._get_per_token_logps_and_entropies(*args, **kwargs)
        self._log_probs = found[0]
        return found

    def _calculate_rewards(self, *args: Any, **kwargs: Any) -> Tensor:
        rewards = super()._calculate_rewards(*args, **kwargs)
        costs = dict(zip(map(id, self.reward_funcs), to_host(rewards).T, strict=True))
        others = [key for key in self._limits.functions if id(key) not in costs]
        # TRL scores ours as it does its own. The length is among them, so no row is all None.
        judge: Any = copy.copy(self)
        functions = [_length, *others]
        judge.reward_funcs, judge.reward_processing_classes = functions, [None] * len(functions)
        judge.reward_func_names = ["length", *map(self._limits.name_of, others)]
        scores = to_host(super(FLGRPOTrainer, judge)._calculate_rewards(*args, **kwargs)).T
        costs |= zip(map(id, functions), scores, strict=True)
        self._costs = {"length": scores[0]} | {f: costs[id(f)] for f in self._limits.functions}
        return rewards

    def _generate_and_score_completions(self, inputs: Any) -> dict[str, Any]:
        self._costs = None
        batch = super()._generate_and_score_completions(inputs)
        own: Any = batch.get("advantages")
        if self._costs is None or getattr(own, "shape", None) != (len(inputs),):
            raise _moved("the rewards and advantages")
        logged = self._metrics["train" if self._is_training() else "eval"]
        for key in (key for key in self._limits.keys if key in self._costs):
            logged[f"limit/{self._limits.name_of(key)}"].append(mean_of(self._costs[key]))
        if not (self._is_training() and self._limits.keys):
            return batch
        args, first = self.args, self.accelerator.process_index * len(own)
        steps = args.steps_per_generation * args.num_iterations / args.gradient_accumulation_steps
        mix = self._mixer.mixed(
            self._costs,
            to_host(self.accelerator.gather(own)),
            self.num_generations,
            logged["reward"][-1],
            self._get_learning_rate() / (args.learning_rate or 1),
            momentum_of(self.optimizer.param_groups) ** steps,
        )
        # The loss weighs a token by 1 over the mean length, but for these two.
        length, rows = mean_of(self._costs["length"]), slice(first, first + len(own))
        shares = {"luspo": length, "dr_grpo": length / (args.max_completion_length or length)}
        scale = shares.get(args.loss_type, 1)
        batch["advantages"] = own - own.new_tensor(mix.penalties[rows])
        batch["repulsion"] = own.new_tensor(scale * mix.repulsion[rows])
        if "kl" in mix.coefficients:
            self.beta = args.beta + mix.coefficients["kl"] or _FAINT
        if "entropy" in mix.coefficients:
            self.entropy_coef = args.entropy_coef - scale * mix.coefficients["entropy"]
        for name, multipliers in self._mixer.steering.history.constraints.items():
            logged[f"multiplier/{name}"].append(float(multipliers["multiplier"].max()))
        return batch

    def _determine_best_metric(self, metrics: dict[str, float], *args: Any, **kwargs: Any) -> bool:
        means = [metrics.get(f"eval_limit/{name}") for name in self._limits.names]
        rank = ranked(0, self._limits.violation(np.array(means, float)))
        return super()._determine_best_metric(demoted(metrics, rank, self.args), *args, **kwargs)

    def _load_best_model(self) -> None:
        super()._load_best_model()
        warn_if_unmet(self.state.best_metric, "eval_limit")

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        if self.args.should_save:
            torch.save(checkpoints.entries(self, [], self._mixer.saved()), Path(output_dir) / FILE)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None and (path := Path(checkpoint) / FILE).exists():
            self._mixer.resume(checkpoints.read(self, [], torch.load(path, weights_only=True)))
        super()._load_optimizer_and_scheduler(checkpoint)


def _length(completion_ids: list[list[int]], **_: Any) -> list[int]:
    return [len(ids) for ids in completion_ids]


def _moved(what: str) -> RuntimeError:
    return RuntimeError(
        f"FLGRPOTrainer relies on {what} of GRPOTrainer, which TRL {trl.__version__} lacks or has "
        "changed. Install trl>=1.20,<1.21, or upgrade torch_fl."
    )
