"""What the examples share: data, and the plumbing of Flower and of RL. Nothing here is a command."""
