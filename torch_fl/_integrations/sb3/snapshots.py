"""Copies of all that decides a model's actions. Plain containers hold them, as they are saved."""

from typing import Any

import torch
from stable_baselines3.common.running_mean_std import RunningMeanStd
from torch import Tensor

from torch_fl._core.torch_internals import tree_map

Tensors = dict[str, Tensor]
Snapshot = dict[str, Tensors]  # the policy's weights, and the observations' statistics
_MOMENTS = ("mean", "var", "count")


def taken(model: Any) -> Snapshot:
    weights = model._acting_module().state_dict()
    return {
        "weights": {name: tensor.to("cpu", copy=True) for name, tensor in weights.items()},
        "statistics": statistics_of(model.get_vec_normalize_env()),
    }


def replace(model: Any, old: Snapshot, new: Snapshot) -> None:
    """Put `new` in the place of `old`. What the user has changed since `old` stays."""
    now = taken(model)
    if not are_equal(now["weights"], old["weights"]):
        return
    model._acting_module().load_state_dict(new["weights"])
    if are_equal(now["statistics"], old["statistics"]):
        for key, running in _running_means(model.get_vec_normalize_env()).items():
            for moment in _MOMENTS:
                setattr(running, moment, new["statistics"][f"{key}.{moment}"].numpy().copy()[()])


def blended(old: Snapshot, new: Snapshot, weight: float) -> Snapshot:
    """Return the point that lies `weight` of the way from `old` to `new`. Counters are `new`'s."""

    def blend(start: Tensor, end: Tensor) -> Tensor:
        return start.lerp(end, weight) if end.is_floating_point() else end

    return tree_map(blend, old, new)


def statistics_of(normalizer: Any) -> Tensors:
    """Return a copy of what a `VecNormalize`, or None, knows of the observations."""
    return {
        f"{key}.{moment}": torch.tensor(getattr(running, moment), dtype=torch.float64, device="cpu")
        for key, running in _running_means(normalizer).items()
        for moment in _MOMENTS
    }


def are_equal(first: Tensors, second: Tensors) -> bool:
    if first.keys() != second.keys():
        return False
    return all(torch.equal(tensor, second[name]) for name, tensor in first.items())


def _running_means(normalizer: Any) -> dict[str, RunningMeanStd]:
    if normalizer is None or not normalizer.norm_obs:
        return {}
    running = normalizer.obs_rms
    return running if isinstance(running, dict) else {"": running}
