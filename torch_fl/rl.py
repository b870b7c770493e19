"""Safe reinforcement learning: a policy update under any number of limits on an episode's costs."""

from ._rl.optimizer import FLTrustRegion

__all__ = ["FLTrustRegion"]
