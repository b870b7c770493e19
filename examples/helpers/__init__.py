"""What the examples share: data, pictures, and the plumbing of Flower and RL. None is a command."""
