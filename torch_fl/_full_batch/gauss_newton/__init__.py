"""What `FLGaussNewton` is made of: fast Jacobians, a damped linear model, and its search."""
