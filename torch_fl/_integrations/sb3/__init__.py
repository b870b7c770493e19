"""Stable-Baselines3 algorithms under limits on an episode's costs."""
