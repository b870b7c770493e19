"""What the examples share: data, and the plumbing of Flower and of RL. None is a command."""
