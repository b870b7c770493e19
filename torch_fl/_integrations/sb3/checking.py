"""A verdict on a policy's costs, from new episodes."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.utils import check_for_correct_spaces
from stable_baselines3.common.vec_env import VecNormalize, unwrap_vec_normalize

from torch_fl._bounds.mean import mean_bound
from torch_fl._core.types import Array
from torch_fl._verify.check import check
from torch_fl._verify.pooling.audit import Audit
from torch_fl._verify.verdict import Verdict

from . import snapshots
from .cost_step import costs_in

MAX_EPISODE_STEPS = 100_000


def refuse_bad_settings(model: Any, env: Any, episodes: int, confidence: float | None) -> None:
    """Raise now what would otherwise show only after the episodes have run, or never."""
    if not isinstance(episodes, Integral) or episodes < 1:
        raise ValueError(f"episodes must be a whole number of at least 1, not {episodes!r}.")
    Audit(confidence)
    check_for_correct_spaces(env, model.observation_space, model.action_space)
    normalizer = unwrap_vec_normalize(env)
    if normalizer is None or model.env is None:
        return
    trained_with = snapshots.statistics_of(model.get_vec_normalize_env())
    if not snapshots.are_equal(snapshots.statistics_of(normalizer), trained_with):
        raise ValueError(
            "This VecNormalize has other statistics than the model's environment, so the policy "
            "would not act as it was trained to. Pass the environment without it, or first call "
            "sync_envs_normalization(model.get_env(), env)."
        )


def shares_an_environment(env: Any, training_env: Any) -> bool:
    return training_env is not None and not _parts(env).isdisjoint(_parts(training_env))


def verdict(
    model: Any, env: Any, episodes: int, deterministic: bool, confidence: float | None
) -> Verdict:
    with _normalized_as_in_training(env, model.get_vec_normalize_env()) as normalized:
        totals, lengths = _run(model, normalized, episodes, deterministic)

    bounds = {}
    steps = torch.from_numpy(lengths)
    columns = torch.from_numpy(totals).unbind(1)
    for key, costs, is_per_step in zip(model.limits, columns, model._is_per_step(), strict=True):
        # An episode is one sample in both cases, as its steps depend on each other.
        bounds[key] = mean_bound(
            costs / steps if is_per_step else costs,
            at_most=model.limits[key],
            sample_weight=steps if is_per_step else None,
            process_group=False,
        )
    found = check(
        None, [totals], ineq=lambda *_: bounds, confidence=confidence, process_group=False
    )
    actions = "takes its likeliest actions" if deterministic else "samples its actions"
    found._remark = f"Each sample is a new episode, in which the policy {actions}."
    return found


def _run(model: Any, env: Any, episodes: int, deterministic: bool) -> tuple[Array, Array]:
    """Return each episode's summed costs, and its length."""
    # Each environment owes a set number. The first episodes to end would be the short ones.
    owed = (episodes + np.arange(env.num_envs)) // env.num_envs
    running = np.zeros((env.num_envs, len(model.limits)))
    ages = np.zeros(env.num_envs)
    totals = []
    lengths = []
    observations = env.reset()
    while owed.any():
        actions, _ = model.predict(observations, deterministic=deterministic)
        observations, _, dones, infos = env.step(actions)
        for at in np.flatnonzero(owed):
            running[at] += costs_in(infos[at], model.limits)
            ages[at] += 1
            if dones[at]:
                totals.append(running[at].copy())
                lengths.append(ages[at])
                running[at] = 0
                ages[at] = 0
                owed[at] -= 1
        if ages.max() >= MAX_EPISODE_STEPS:
            raise ValueError(
                f"An episode has not ended in {MAX_EPISODE_STEPS:,} steps. Check a task that never "
                "ends in a gymnasium.wrappers.TimeLimit."
            )
    return np.array(totals), np.array(lengths)


@contextmanager
def _normalized_as_in_training(env: Any, trained_with: Any) -> Iterator[Any]:
    """Yield the environment, with any statistics frozen."""
    normalizer = unwrap_vec_normalize(env)
    if normalizer is not None:
        was_training = normalizer.training
        normalizer.training = False
        try:
            yield env
        finally:
            normalizer.training = was_training
    elif trained_with is not None and trained_with.norm_obs:
        normalizer = VecNormalize(
            env,
            training=False,
            clip_obs=trained_with.clip_obs,
            epsilon=trained_with.epsilon,
            norm_obs_keys=trained_with.norm_obs_keys,
        )
        normalizer.obs_rms = trained_with.obs_rms
        yield normalizer
    else:
        yield env


def _parts(env: Any) -> set[int]:
    """Return the identities of a `VecEnv`, and of its environments that are in this process."""
    vector = env.unwrapped
    return {id(vector), *(id(each.unwrapped) for each in getattr(vector, "envs", []))}
