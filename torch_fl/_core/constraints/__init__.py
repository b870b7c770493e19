"""From the user's names and shapes to one vector of constraints."""
