"""From a batch's samples, to bounds on its groups' rates."""
