"""`least_squares`: FLGaussNewton run to its end, with robust losses and a covariance."""
