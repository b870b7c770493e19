"""Safe reinforcement learning: a policy update under any number of limits on an episode's costs."""

from ._integrations.rl.optimizer import FLTrustRegion

__all__ = ["FLTrustRegion"]
