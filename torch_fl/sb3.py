"""A Stable-Baselines3 algorithm under limits on an episode's costs. Needs the `rl` extra."""

from collections import deque
from collections.abc import Callable, Collection, Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from ._core.torch_internals import tree_map
from ._integrations.rl.cost_critic import CostCritic, advantages
from .rl import FLTrustRegion

try:
    from gymnasium import spaces
    from stable_baselines3 import PPO
    from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
    from stable_baselines3.common.utils import FloatSchedule
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_fl.sb3 needs Stable-Baselines3: install the extra `rl`."
    ) from error

from ._integrations.rl.cost_step import with_costs_in_info

__all__ = ["FLTRPO"]

_Schedule = float | Callable[[float], float]
_ACTIONS = spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary
_OWN_FEATURES = {"share_features_extractor": False}


class FLTRPO(OnPolicyAlgorithm):
    """Trains a policy with `torch_fl.rl.FLTrustRegion`, on costs that each step's `info` holds.

    Args:
        limits: for each cost's key in `info`, the most that an episode may sum up on average.
            A callback may change the numbers in `model.limits`.
        per_step: whether the limits, or which of their keys, are on a step's mean cost instead. A
            task that never ends needs this.
        kl: a step's KL divergence for each dimension of the action, or a schedule for it. Do not
            let it fall to 0 while observations are normalized by running statistics, as these go
            on moving the policy.
        n_steps: for each environment. It does best at an episode's length or more, and some
            thousands of steps in all.
        gamma: for the advantages of reward and costs. The limits are on undiscounted sums.
        learning_rate: for the critics, as are `batch_size` and `n_epochs`.

    The other arguments are PPO's.
    """

    policy_aliases = PPO.policy_aliases
    policy_kwargs: dict[str, Any]

    def __init__(
        self,
        policy: Any,
        env: Any,
        limits: Mapping[str, float] | None = None,
        *,
        per_step: bool | Collection[str] = False,
        kl: _Schedule = 0.01,
        learning_rate: _Schedule = 1e-3,
        n_steps: int = 1024,
        batch_size: int = 256,
        n_epochs: int = 8,
        gamma: float = 0.995,
        gae_lambda: float = 0.97,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(
            policy,
            env,
            learning_rate,
            n_steps,
            gamma,
            gae_lambda,
            ent_coef=0,
            vf_coef=1,
            max_grad_norm=np.inf,
            use_sde=False,
            sde_sample_freq=-1,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
            _init_setup_model=False,
            supported_action_spaces=_ACTIONS,
        )
        self.limits: Any = limits  # None until `load` fills it in
        self.per_step = per_step
        self.kl = kl
        self.batch_size = batch_size
        self.n_epochs = n_epochs
        self._episode_costs: deque[np.ndarray] = deque(maxlen=stats_window_size)
        self._steps: list[tuple[np.ndarray, ...]] = []
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        if not (isinstance(self.limits, Mapping) and self.limits):
            raise ValueError("Pass limits by each cost's key in info, such as {'cost': 25}.")
        self.limits = {key: float(limit) for key, limit in self.limits.items()}
        per_step = self._keys_per_step()
        self.policy_kwargs = _OWN_FEATURES | self.policy_kwargs
        super()._setup_model()
        policy = self.policy
        if policy.share_features_extractor and list(policy.features_extractor.parameters()):
            raise ValueError(
                "Through shared features, training the critic would move the policy past its "
                "limits. Leave share_features_extractor at False."
            )
        twin = self.policy_class(
            self.observation_space, self.action_space, self.lr_schedule, **self.policy_kwargs
        )
        self.cost_critic = CostCritic(twin, len(self.limits)).to(self.device).eval()
        self.cost_optimizer = policy.optimizer_class(
            self.cost_critic.parameters(), lr=self.lr_schedule(1), **policy.optimizer_kwargs
        )
        self.trust_region = FLTrustRegion(
            policy.parameters(), list(self.limits.values()), per_step=per_step, process_group=False
        )

    def _keys_per_step(self) -> list[bool]:
        if isinstance(self.per_step, bool):
            return [self.per_step] * len(self.limits)
        keys = [self.per_step] if isinstance(self.per_step, str) else self.per_step
        if not set(keys) <= self.limits.keys():
            raise ValueError(f"per_step names {keys}, but the limits are on {list(self.limits)}.")
        return [key in keys for key in self.limits]

    @staticmethod
    def _wrap_env(env: Any, *args: Any, **kwargs: Any) -> Any:
        return with_costs_in_info(OnPolicyAlgorithm._wrap_env(env, *args, **kwargs))

    @classmethod
    def load(cls, *args: Any, **kwargs: Any) -> "FLTRPO":
        if "policy_kwargs" in kwargs:  # SB3 compares them with the completed ones that were saved
            kwargs["policy_kwargs"] = _OWN_FEATURES | (kwargs["policy_kwargs"] or {})
        return super().load(*args, **kwargs)

    def _setup_learn(self, total: int, callback: Any = None, reset: bool = True, *more: Any) -> Any:  # type: ignore[override]
        if reset:
            self._episode_costs.clear()
        if reset or self._last_obs is None:  # the environments start new episodes
            self._running_costs = np.zeros((self.n_envs, len(self.cost_critic.unit)))
            self.trust_region._forget_running_episodes()
        return super()._setup_learn(total, callback, reset, *more)

    def collect_rollouts(self, env: Any, callback: Any, *args: Any, **kwargs: Any) -> bool:
        self._steps = []
        is_whole = False
        self._set_training_mode(False)
        try:
            is_whole = super().collect_rollouts(env, callback, *args, **kwargs)
            if not is_whole:
                # SB3 forgets the step on which a callback stops it, but the environments took it.
                last = callback.locals
                self._update_info_buffer(last["infos"], last["dones"])
                self._last_obs, self._last_episode_starts = last["new_obs"], last["dones"]
        finally:
            if self._steps and not is_whole:
                self.trust_region._skip(np.array([dones for *_, dones in self._steps]))
        return is_whole

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: Any = None) -> None:
        costs = np.array([[_cost(info, key) for key in self.limits] for info in infos])
        super()._update_info_buffer(infos, dones)
        self._running_costs += costs
        cut_off = np.zeros_like(costs)  # the value of what a time limit prevented
        for at in np.flatnonzero(dones):
            self._episode_costs.append(self._running_costs[at].copy())
            self._running_costs[at] = 0
            if infos[at].get("TimeLimit.truncated"):
                cut_off[at] = self._cost_values(infos[at]["terminal_observation"])[0].cpu().numpy()
        self._steps.append((costs, cut_off, np.array(dones, bool)))

    def dump_logs(self, iteration: int = 0) -> None:
        if self._episode_costs:
            for key, mean in zip(self.limits, np.mean(self._episode_costs, 0), strict=True):
                self.logger.record(f"rollout/ep_{key}_mean", mean)
        super().dump_logs(iteration)

    def train(self) -> None:
        buffer, shape = self.rollout_buffer, (self.n_steps, self.n_envs)
        costs, cut_off, dones = (self._tensor(np.array(c)) for c in zip(*self._steps, strict=True))
        observations = tree_map(lambda part: self._tensor(part).flatten(0, 1), buffer.observations)
        with torch.no_grad():
            values = self.cost_critic(observations).unflatten(0, shape)
        values = torch.cat([values, self._cost_values(self._last_obs)[None]])
        # Under a limit per step, ending an episode early must not count as a saving.
        limits, per_step = list(self.limits.values()), self._keys_per_step()
        signals = costs - self._tensor(np.multiply(limits, per_step)) + self.gamma * cut_off
        cost_advantages = advantages(buffer, signals, values, dones[-1].cpu().numpy())
        actions = self._tensor(buffer.actions).flatten(0, 1).float()
        self.trust_region.param_groups[0] |= {
            "lr": FloatSchedule(self.kl)(max(self._current_progress_remaining, 0)),
            "limits": limits,
            "per_step": per_step,
        }
        update = self.trust_region.step(
            lambda: _as_one(self.policy.get_distribution(observations).distribution),
            actions=actions[:, 0] if isinstance(self.action_space, spaces.Discrete) else actions,
            advantages=buffer.advantages,
            cost_advantages=cost_advantages,
            costs=costs,
            dones=dones,
        )
        returns, cost_returns = self._tensor(buffer.returns), cost_advantages + values[:-1]
        self._fit_critics(observations, returns.flatten(), cost_returns.flatten(0, 1))
        self._n_updates += 1
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/kl", update.kl)
        for at, key in enumerate(self.limits):
            self.logger.record(f"train/{key}_measured", update.episode_costs[at])
            self.logger.record(f"train/{key}_multiplier", update.multipliers[at])

    def _fit_critics(self, observations: Any, returns: Tensor, cost_returns: Tensor) -> None:
        optimizers = [self.policy.optimizer, self.cost_optimizer]
        self._update_learning_rate(optimizers)
        self.cost_critic.make_room(cost_returns)
        has_statistics = any(True for _ in self.policy.buffers())
        self._set_training_mode(True)
        for _ in range(self.n_epochs):
            for rows in torch.randperm(len(returns)).split(self.batch_size):
                batch = tree_map(itemgetter(rows), observations)
                if has_statistics:  # the step is taken in evaluation mode, so they move here
                    with torch.no_grad():
                        self.policy.get_distribution(batch)
                loss = (self.policy.predict_values(batch)[:, 0] - returns[rows]).square().mean()
                cost_loss = self.cost_critic.loss(batch, cost_returns[rows])
                (loss + cost_loss).backward()
                for optimizer in optimizers:
                    optimizer.step()
                    optimizer.zero_grad()
        self._set_training_mode(False)
        self.logger.record("train/value_loss", loss.item())
        self.logger.record("train/cost_value_loss", cost_loss.item())

    def _set_training_mode(self, mode: bool) -> None:
        self.policy.set_training_mode(mode)
        self.cost_critic.train(mode)

    @torch.no_grad()
    def _cost_values(self, observations: Any) -> Tensor:
        return self.cost_critic(self.policy.obs_to_tensor(observations)[0])

    def _tensor(self, array: np.ndarray) -> Tensor:
        dtype = torch.float32 if array.dtype.kind == "f" else None
        return torch.as_tensor(array, dtype=dtype, device=self.device)

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        own = ["cost_critic", "cost_optimizer", "trust_region"]
        return [*super()._get_torch_save_params()[0], *own], []

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_steps"]

    def learn(  # type: ignore[override]
        self,
        total_timesteps: int,
        callback: Any = None,
        log_interval: int = 1,
        tb_log_name: str = "FLTRPO",
        *args: Any,
        **kwargs: Any,
    ) -> "FLTRPO":
        return super().learn(total_timesteps, callback, log_interval, tb_log_name, *args, **kwargs)


def _cost(info: dict[str, Any], key: str) -> float:
    cost = float(info.get(key, np.nan))
    if not np.isfinite(cost):
        raise ValueError(
            f"Each step's info needs a finite cost under {key!r}, and has {info.get(key)}. Its "
            f"keys are {list(info)}. Add the cost with a gymnasium.Wrapper."
        )
    return cost


def _as_one(distribution: Any) -> Distribution:
    """MultiDiscrete actions come as a list of distributions, of different sizes."""
    if not isinstance(distribution, list):
        return distribution
    logits = [part.logits.T for part in distribution]
    padded = torch.nn.utils.rnn.pad_sequence(logits, padding_value=-1e4)
    return Categorical(logits=padded.permute(2, 1, 0))
