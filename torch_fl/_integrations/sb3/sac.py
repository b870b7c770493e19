"""`FLSAC`: Stable-Baselines3's SAC, with multipliers that follow the measured costs."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.buffers import NStepReplayBuffer
from stable_baselines3.common.utils import polyak_update
from torch import Tensor

from torch_fl._core.types import Array, Mask
from torch_fl._integrations.rl.steering import Steering, Training

from . import snapshots
from .action_costs import ActionCosts
from .averaging import AveragePolicy
from .cost_step import costs_in
from .limited import Limited

MEASURED_TOGETHER = 50  # steps of each environment


class FLSAC(Limited, SAC):
    """Soft actor-critic under limits on the costs that each step's `info` holds.

    Args:
        limits: for each cost's key in `info`, the most that an episode may sum up on average.
            A callback may change the numbers in `model.limits`.
        per_step: whether the limits, or which of their keys, are on a step's mean cost instead. A
            task that never ends needs this.
        end_on_best: whether `learn` ends on the best recent policy that it saw inside the limits,
            and warns if there was none. Otherwise it ends on the last. The candidates are averages
            of the actor's weights, each judged by the episodes that those weights ran.
        options: SAC's, except for `n_steps`.
    """

    replay_buffer: Any
    _kept_policies = 20  # SAC's setbacks last for many measurements

    def __init__(
        self,
        policy: Any,
        env: Any,
        limits: Mapping[str, float] | None = None,
        *,
        per_step: bool | Collection[str] = False,
        end_on_best: bool = True,
        _init_setup_model: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(policy, env, _init_setup_model=False, **options)
        self._init_limits(limits, per_step, end_on_best)
        self._updates_when_measured = 0
        self._target_moves = 0.0  # since then
        self._average = AveragePolicy()
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        super()._setup_model()
        if self.n_steps > 1 or isinstance(self.replay_buffer, NStepReplayBuffer):
            raise ValueError("FLSAC learns its costs from single steps. Leave n_steps at 1.")
        # The costs are stored as further actions, so that every kind of buffer samples them.
        buffer = self.replay_buffer
        buffer.action_dim = self._stored_width()
        buffer.actions = np.zeros((*buffer.actions.shape[:2], buffer.action_dim), np.float32)

        self.steering = Steering(len(self.limits))
        self.cost_critic = ActionCosts(self.policy, len(self.limits)).to(self.device)
        self.cost_optimizer = self.policy.optimizer_class(
            self.cost_critic.online.parameters(),
            lr=self.lr_schedule(1),  # type: ignore[call-arg]
            **self.policy.optimizer_kwargs,
        )

    def _stored_width(self) -> int:
        return int(np.prod(self.action_space.shape or ())) + len(self.limits)

    def load_replay_buffer(self, *args: Any, **kwargs: Any) -> None:
        before = self.replay_buffer
        super().load_replay_buffer(*args, **kwargs)
        if self.replay_buffer.action_dim != self._stored_width():
            self.replay_buffer = before
            raise ValueError(
                f"This replay buffer does not hold the costs {list(self.limits)}. Load one that "
                "an FLSAC with these limits has saved."
            )

    def _acting_module(self) -> torch.nn.Module:
        return self.actor

    def _setup_learn(self, *args: Any, **kwargs: Any) -> Any:
        self._average = AveragePolicy()  # the user may have changed the actor since the last call
        return super()._setup_learn(*args, **kwargs)

    def _start_new_episodes(self) -> None:
        super()._start_new_episodes()
        self._steps = []
        self.steering.episodes = self.steering.episodes.with_none_running()

    def _note_step(self, infos: list[dict[str, Any]], rewards: Array, dones: Mask) -> None:
        super()._note_step(infos, rewards, dones)
        if self.num_timesteps - self.n_envs < self.learning_starts:
            # The first actions are random, and say nothing of the policy.
            self.steering.episodes = self.steering.episodes.aged(self._stacked_steps().dones)[1]
            self._steps = []

    def _store_transition(  # type: ignore[override]
        self, buffer: Any, actions: Array, *outcome: Any
    ) -> None:
        costs = np.array([costs_in(info, self.limits) for info in outcome[-1]])
        stored = np.hstack([actions.reshape(self.n_envs, -1), costs])
        super()._store_transition(buffer, stored, *outcome)

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        if len(self._steps) >= MEASURED_TOGETHER:
            self._measure()
        self.policy.set_training_mode(True)
        self.cost_critic.online.train()
        optimizers = [self.actor.optimizer, self.critic.optimizer, self.cost_optimizer]
        self._update_learning_rate([*optimizers, *filter(None, [self.ent_coef_optimizer])])

        logs = []
        for step in range(gradient_steps):
            logs.append(self._gradient_step(batch_size))
            if step % self.target_update_interval == 0:
                polyak_update(self.critic.parameters(), self.critic_target.parameters(), self.tau)
                polyak_update(self.batch_norm_stats, self.batch_norm_stats_target, 1.0)
                self.cost_critic.update_target(self.tau)
                self._target_moves += self.tau
        self._n_updates += gradient_steps

        names = ["ent_coef", "critic_loss", "cost_critic_loss"]
        names += [f"{key}_multiplier" for key in self.limits]
        for name, mean in zip(names, torch.stack(logs).mean(0).tolist(), strict=True):
            self.logger.record(f"train/{name}", mean)
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")

    def _measure(self) -> None:
        steps = self._stacked_steps()
        updates = self._n_updates - self._updates_when_measured
        training = Training(updates, self._target_moves, self.gamma)
        latest = self.steering.observe(
            steps.costs, steps.dones, self._limit_values(), self._is_per_step(), training
        )
        self._steps = []
        self._updates_when_measured = self._n_updates
        self._target_moves = 0.0

        average = self._average
        new_updates = updates / max(self._n_updates, 1)
        renewed = average.note(snapshots.taken(self), latest.costs, latest.news.min(), new_updates)
        # The steering's mean is quicker to show that an excursion has begun.
        costs = np.maximum(average.costs, self.steering.mean)
        measured = latest._replace(costs=costs, news=np.full_like(costs, renewed))
        self._note_policy(measured, steps.rewards, lambda: average.snapshot)

    def _gradient_step(self, batch_size: int) -> Tensor:
        """Return the temperature, the two critics' losses and the multipliers, for the logs."""
        batch = self.replay_buffer.sample(batch_size, env=self._vec_normalize_env)
        costs = batch.actions[:, -len(self.limits) :]
        batch = batch._replace(actions=batch.actions[:, : -len(self.limits)])
        if self.use_sde:
            self.actor.reset_noise()
        actions, log_probs = self.actor.action_log_prob(batch.observations)

        temperature = self._fit_temperature(log_probs.detach())
        losses = self._fit_critics(batch, costs, temperature)
        slopes = self._slopes(batch.observations, actions.detach())
        multipliers = self._multipliers(slopes, temperature)
        ascent = slopes[0] - torch.einsum("c,cba->ba", multipliers, slopes[1:])
        _descend(self.actor.optimizer, (temperature * log_probs - (ascent * actions).sum(1)).mean())
        return torch.cat([temperature[None], losses, self.cost_critic.in_own_units(multipliers)])

    def _fit_temperature(self, log_probs: Tensor) -> Tensor:
        """Return the entropy's coefficient as it was, and move it if it is learnt."""
        if self.ent_coef_optimizer is None or self.log_ent_coef is None:
            return self.ent_coef_tensor
        temperature = self.log_ent_coef.detach().exp()[0]
        shortfall = log_probs + float(self.target_entropy)
        _descend(self.ent_coef_optimizer, -(self.log_ent_coef * shortfall).mean())
        return temperature

    def _fit_critics(self, batch: Any, costs: Tensor, temperature: Tensor) -> Tensor:
        discounts = self.gamma * (1 - batch.dones)
        with torch.no_grad():
            next_actions, log_probs = self.actor.action_log_prob(batch.next_observations)
            following = _lowest(self.critic_target(batch.next_observations, next_actions))
            targets = batch.rewards + discounts * (following - temperature * log_probs[:, None])
        errors = torch.cat(self.critic(batch.observations, batch.actions), 1) - targets
        loss = errors.square().mean(0).sum() / 2
        _descend(self.critic.optimizer, loss)

        costs = costs - costs.new_tensor(self._free_costs())
        cost_loss = self.cost_critic.loss(batch, costs, next_actions, self.gamma)
        _descend(self.cost_optimizer, cost_loss)
        return torch.stack([loss, cost_loss]).detach()

    def _slopes(self, observations: Any, actions: Tensor) -> Tensor:
        """Return the gradients along the actions of the reward's critic, and of each cost's."""
        actions.requires_grad_()
        worth = _lowest(self.critic(observations, actions))
        columns = [worth, *self.cost_critic(observations, actions, self.gamma)]
        return torch.stack(
            [torch.autograd.grad(each.sum(), actions, retain_graph=True)[0] for each in columns]
        )

    def _multipliers(self, slopes: Tensor, temperature: Tensor) -> Tensor:
        weights = slopes.new_tensor(self.steering.weights)
        return weights * self.cost_critic.prices(slopes, temperature)

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        state_dicts, tensors = super()._get_torch_save_params()
        return [*state_dicts, "cost_critic", "cost_optimizer", "steering"], tensors

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_average"]

    def learn(  # type: ignore[override]
        self,
        total_timesteps: int,
        callback: Any = None,
        log_interval: int = 4,
        tb_log_name: str = "FLSAC",
        *args: Any,
        **kwargs: Any,
    ) -> "FLSAC":
        return super().learn(total_timesteps, callback, log_interval, tb_log_name, *args, **kwargs)


def _lowest(values: tuple[Tensor, ...]) -> Tensor:
    return torch.cat(values, 1).min(1, keepdim=True).values


def _descend(optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
