"""The engine for noisy batches: `Lagrangian` and `FLAdam`, their law and its driver."""
