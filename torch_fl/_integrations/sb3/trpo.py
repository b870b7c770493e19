"""`FLTRPO`: Stable-Baselines3's on-policy loop, with `FLTrustRegion`'s update."""

from collections.abc import Callable, Collection, Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import FloatSchedule
from torch import Tensor
from torch.distributions import Categorical, Distribution

from torch_fl._core.torch_internals import tree_map
from torch_fl._core.types import Array, Mask
from torch_fl._integrations.rl.optimizer import FLTrustRegion

from . import snapshots
from .cost_critic import CostCritic, advantages
from .limited import Limited

_Schedule = float | Callable[[float], float]
_ACTIONS = spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary
_OWN_FEATURES = {"share_features_extractor": False}


class FLTRPO(Limited, OnPolicyAlgorithm):
    """Trains a policy with `torch_fl.rl.FLTrustRegion`, on costs that each step's `info` holds.

    Args:
        limits: for each cost's key in `info`, the most that an episode may sum up on average.
            A callback may change the numbers in `model.limits`.
        per_step: whether the limits, or which of their keys, are on a step's mean cost instead. A
            task that never ends needs this.
        end_on_best: whether `learn` ends on the best recent policy that it saw inside the limits,
            and warns if there was none. Otherwise it ends on the last, which nothing has measured.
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
    _measured_policy: snapshots.Snapshot  # the one that collected the last rollout

    def __init__(
        self,
        policy: Any,
        env: Any,
        limits: Mapping[str, float] | None = None,
        *,
        per_step: bool | Collection[str] = False,
        end_on_best: bool = True,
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
        self._init_limits(limits, per_step, end_on_best)
        self.kl = kl
        self.batch_size = batch_size
        self.n_epochs = n_epochs
        self._cut_off_values: list[Array] = []  # of the costs that a time limit prevented
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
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
            policy.parameters(),
            self._limit_values(),
            per_step=self._is_per_step().tolist(),
            process_group=False,
        )

    @classmethod
    def load(cls, *args: Any, **kwargs: Any) -> "FLTRPO":
        if "policy_kwargs" in kwargs:  # SB3 compares them with the completed ones that were saved
            kwargs["policy_kwargs"] = _OWN_FEATURES | (kwargs["policy_kwargs"] or {})
        return super().load(*args, **kwargs)

    def _acting_module(self) -> torch.nn.Module:
        return self.policy

    def _start_new_episodes(self) -> None:
        super()._start_new_episodes()
        self.trust_region._forget_running_episodes()

    def collect_rollouts(self, env: Any, callback: Any, *args: Any, **kwargs: Any) -> bool:
        self._steps = []
        self._cut_off_values = []
        is_whole = False
        self._set_training_mode(False)
        try:
            is_whole = super().collect_rollouts(env, callback, *args, **kwargs)
            if not is_whole:
                # SB3 forgets the step on which a callback stops it, but the environments took it.
                last = callback.locals
                self._update_info_buffer(last["infos"], last["dones"])
                self._last_obs = last["new_obs"]
                self._last_episode_starts = last["dones"]
        finally:
            if self._steps and not is_whole:
                self.trust_region._skip(self._stacked_steps().dones)
        return is_whole

    def _note_step(self, infos: list[dict[str, Any]], rewards: Array, dones: Mask) -> None:
        super()._note_step(infos, rewards, dones)
        values = np.zeros((self.n_envs, len(self.limits)))
        for at in np.flatnonzero(dones):
            if infos[at].get("TimeLimit.truncated"):
                values[at] = self._cost_values(infos[at]["terminal_observation"])[0].cpu().numpy()
        self._cut_off_values.append(values)
        # VecNormalize's statistics move during a rollout, so its middle stands for it best.
        if len(self._steps) == (self.n_steps + 1) // 2:
            self._measured_policy = snapshots.taken(self)

    def train(self) -> None:
        buffer = self.rollout_buffer
        steps = self._stacked_steps()
        observations = tree_map(lambda part: self._tensor(part).flatten(0, 1), buffer.observations)
        with torch.no_grad():
            values = self.cost_critic(observations).unflatten(0, steps.dones.shape)
        values = torch.cat([values, self._cost_values(self._last_obs)[None]])
        signals = steps.costs - self._free_costs() + self.gamma * np.array(self._cut_off_values)
        cost_advantages = advantages(buffer, self._tensor(signals), values, steps.dones[-1])

        actions = self._tensor(buffer.actions).flatten(0, 1).float()
        self.trust_region.param_groups[0] |= {
            "lr": FloatSchedule(self.kl)(max(self._current_progress_remaining, 0)),
            "limits": self._limit_values().tolist(),
            "per_step": self._is_per_step().tolist(),
        }
        update = self.trust_region.step(
            lambda: _as_one(self.policy.get_distribution(observations).distribution),
            actions=actions[:, 0] if isinstance(self.action_space, spaces.Discrete) else actions,
            advantages=buffer.advantages,
            cost_advantages=cost_advantages,
            costs=steps.costs,
            dones=steps.dones,
            clipped_to=self._action_bounds(),
        )
        self._note_policy(self.trust_region._measured, steps.rewards, lambda: self._measured_policy)

        returns = self._tensor(buffer.returns)
        cost_returns = cost_advantages + values[:-1]
        self._fit_critics(observations, returns.flatten(), cost_returns.flatten(0, 1))
        self._n_updates += 1
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/kl", update.kl)
        for key, multiplier in zip(self.limits, update.multipliers, strict=True):
            self.logger.record(f"train/{key}_multiplier", multiplier)

    def _action_bounds(self) -> tuple[Array, Array] | None:
        """Return what SB3 clips the flat actions to, if anything."""
        if not isinstance(self.action_space, spaces.Box):
            return None
        return self.action_space.low.flatten(), self.action_space.high.flatten()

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
        return [*super()._excluded_save_params(), "_cut_off_values", "_measured_policy"]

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


def _as_one(distribution: Any) -> Distribution:
    """MultiDiscrete actions come as a list of distributions, of different sizes."""
    if not isinstance(distribution, list):
        return distribution
    logits = [part.logits.T for part in distribution]
    padded = torch.nn.utils.rnn.pad_sequence(logits, padding_value=-1e4)
    return Categorical(logits=padded.permute(2, 1, 0))
