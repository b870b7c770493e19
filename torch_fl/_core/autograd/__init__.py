"""From the autograd graph to the Jacobian's rows."""
