"""Stable-Baselines3 algorithms under limits on an episode's costs. They need the `rl` extra."""

try:
    import stable_baselines3  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_fl.sb3 needs Stable-Baselines3: install the extra `rl`."
    ) from error

from ._integrations.sb3.sac import FLSAC
from ._integrations.sb3.trpo import FLTRPO

__all__ = ["FLSAC", "FLTRPO"]
