"""What `FLTRPO` and `FLSAC` share: reading the costs, ending on a good policy, and `check`."""

from abc import abstractmethod
from collections import deque
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from torch import nn

from torch_fl._core.types import Array, Mask
from torch_fl._integrations.rl.episodes import Measurement
from torch_fl._integrations.rl.recent import KEPT, RecentPolicies
from torch_fl._verify.verdict import Verdict

from . import checking, snapshots
from .cost_step import costs_in, with_costs_in_info


class Step(NamedTuple):
    """One step of all the environments."""

    costs: Array
    rewards: Array  # as they were before any normalization
    dones: Mask


class Limited(BaseAlgorithm):
    """Comes before a Stable-Baselines3 algorithm among a class's bases."""

    limits: Any  # None until `load` fills it in
    per_step: bool | Collection[str]
    end_on_best: bool
    _kept_policies = KEPT

    def _init_limits(
        self, limits: Any, per_step: bool | Collection[str], end_on_best: bool
    ) -> None:
        self.limits = limits
        self.per_step = per_step
        self.end_on_best = end_on_best
        self._episode_costs: deque[Array] = deque(maxlen=self._stats_window_size)
        self._steps: list[Step] = []  # since the last measurement
        self._recent: RecentPolicies | None = None  # while `learn` runs
        # The policy that `learn` ended on, and the later one from which training goes on.
        self._handover: tuple[snapshots.Snapshot, snapshots.Snapshot] | None = None

    def _setup_model(self) -> None:
        if not (isinstance(self.limits, Mapping) and self.limits):
            raise ValueError("Pass limits by each cost's key in info, such as {'cost': 25}.")
        self.limits = {key: float(limit) for key, limit in self.limits.items()}
        if not np.isfinite(self._limit_values()).all():
            raise ValueError(f"limits needs a finite number for each cost, not {self.limits}.")
        self._is_per_step()
        super()._setup_model()

    @abstractmethod
    def _acting_module(self) -> nn.Module:
        """Return the network that chooses the actions."""

    def _limit_values(self) -> Array:
        return np.array(list(self.limits.values()), float)

    def _is_per_step(self) -> Mask:
        if isinstance(self.per_step, bool):
            return np.full(len(self.limits), self.per_step)
        keys = [self.per_step] if isinstance(self.per_step, str) else self.per_step
        if not set(keys) <= self.limits.keys():
            raise ValueError(f"per_step names {keys}, but the limits are on {list(self.limits)}.")
        return np.array([key in keys for key in self.limits])

    def _free_costs(self) -> Array:
        """Return what a critic takes off each step's costs.

        Under a limit per step, ending an episode early must not count as a saving.
        """
        return self._limit_values() * self._is_per_step()

    @staticmethod
    def _wrap_env(env: Any, *args: Any, **kwargs: Any) -> Any:
        return with_costs_in_info(BaseAlgorithm._wrap_env(env, *args, **kwargs))

    def check(
        self,
        env: Any,
        *,
        episodes: int,
        deterministic: bool = False,
        confidence: float | None = None,
    ) -> Verdict:
        """Run new episodes, and judge their mean costs against the limits.

        Args:
            env: a Gymnasium environment or a `VecEnv`. If training normalized the observations and
                `env` does not, they are normalized in the same way. No statistics move.
            episodes: how many to run. Each must end within 100,000 steps.
            deterministic: whether to take the likeliest action, as `evaluate_policy` does by
                default. Training limits the policy that samples, and the two may cost more or
                less. Check the one that you will run.
            confidence: judge the expected costs, and not just these episodes'. The chance that
                some limit is wrongly called met is then at most 1 − `confidence`.
        """
        env = self._wrap_env(env)
        checking.refuse_bad_settings(self, env, episodes, confidence)
        if checking.shares_an_environment(env, self.env):
            if self._recent is not None:
                raise ValueError(
                    "check would reset the environment that is in training. Pass another one."
                )
            self._last_obs = None  # so that the next `learn` starts new episodes
        return checking.verdict(self, env, episodes, deterministic, confidence)

    def learn(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().learn(*args, **kwargs)
        finally:
            self._recent = None

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: Any = None,
        reset_num_timesteps: bool = True,
        *args: Any,
    ) -> Any:
        self._is_per_step()
        if self._handover is not None:
            # Otherwise each of many short calls would undo the last one's steps.
            snapshots.replace(self, *self._handover)
            self._handover = None
        if reset_num_timesteps:
            self._episode_costs.clear()
        if reset_num_timesteps or self._last_obs is None:
            self._start_new_episodes()
        self._recent = RecentPolicies(self._kept_policies)
        return super()._setup_learn(total_timesteps, callback, reset_num_timesteps, *args)

    def _start_new_episodes(self) -> None:
        self._running_costs = np.zeros((self.n_envs, len(self.limits)))

    def _init_callback(self, callback: Any, progress_bar: bool = False) -> BaseCallback:
        # Ours comes first, so that a callback that saves at the end saves the chosen policy.
        listener = _Listener()
        listener.init_callback(self)
        both = CallbackList([listener, super()._init_callback(callback, progress_bar)])
        both.model = self  # its `init_callback` would start the user's callbacks a second time
        return both

    def _note_step(self, infos: list[dict[str, Any]], rewards: Array, dones: Mask) -> None:
        costs = np.array([costs_in(info, self.limits) for info in infos])
        normalizer = self.get_vec_normalize_env()
        if normalizer is not None:
            rewards = normalizer.get_original_reward()
        self._steps.append(Step(costs, np.array(rewards, float), np.array(dones, bool)))
        self._running_costs += costs
        for at in np.flatnonzero(dones):
            self._episode_costs.append(self._running_costs[at].copy())
            self._running_costs[at] = 0

    def _stacked_steps(self) -> Step:
        """Return the steps since the last measurement, in arrays of (steps, environments, ...)."""
        return Step(*(np.array(column) for column in zip(*self._steps, strict=True)))

    def _note_policy(self, measured: Measurement, rewards: Array, policy: Any) -> None:
        """Log a measurement. `policy` returns a snapshot of the policy that was measured."""
        for key, cost in zip(self.limits, measured.costs, strict=True):
            self.logger.record(f"train/{key}_measured", cost)
        if self._recent is not None and self.end_on_best:
            self._recent.note(measured, float(rewards.mean()), policy)

    def _end_on_the_best(self) -> None:
        if self._recent is None or not self.end_on_best:
            return
        best = self._recent.best(self._limit_values(), [repr(key) for key in self.limits])
        self._recent = None
        if best is not None:
            latest = snapshots.taken(self)
            snapshots.replace(self, latest, best)
            self._handover = (best, latest)

    def dump_logs(self, *args: Any) -> None:
        if self._episode_costs:
            for key, mean in zip(self.limits, np.mean(self._episode_costs, 0), strict=True):
                self.logger.record(f"rollout/ep_{key}_mean", mean)
        super().dump_logs(*args)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_steps", "_recent"]


class _Listener(BaseCallback):
    """Hears of every step, even the one on which another callback stops the run."""

    def _on_step(self) -> bool:
        self.model._note_step(self.locals["infos"], self.locals["rewards"], self.locals["dones"])
        return True

    def _on_training_end(self) -> None:
        self.model._end_on_the_best()
