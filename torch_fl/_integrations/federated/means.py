"""Weighted means of the clients' arrays and metrics."""

from typing import Any

import numpy as np
from flwr.app import MetricRecord, RecordDict


def moved(old: np.ndarray, new: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Buffers move as parameters do. No weight is negative, so a variance stays positive."""
    if old.dtype == bool:  # what FedAvg's mean becomes when it is loaded
        return np.asarray(np.any(new, 0))
    wide = old.astype(np.promote_types(old.dtype, np.float64))
    start = np.where(is_finite := np.isfinite(wide), wide, 0)
    with np.errstate(invalid="ignore"):
        change = sum(weight * (each - start) for weight, each in zip(weights, new, strict=True))
    if old.dtype.kind in "iu":  # float64 would round a large one that nobody changed
        return np.asarray(np.add(old, np.rint(change).astype(np.int64).astype(old.dtype)))
    # No part of an infinite value can be kept.
    return np.where(is_finite, start + change, change / weights.sum()).astype(old.dtype)


def has_diverged(old: np.ndarray, new: np.ndarray) -> bool:
    """Masks and running minima are infinite by design, but then they were so on the server."""
    return bool((~np.isfinite(new) & np.isfinite(old) | np.isnan(new) & ~np.isnan(old)).any())


def mean_metrics(replies: list[RecordDict], size_key: str) -> MetricRecord:
    """Each metric's mean over the clients that report it."""
    records: list[Any] = [next(iter(reply.metric_records.values())) for reply in replies]
    means = MetricRecord()
    for key in {key: None for record in records for key in record if key != size_key}:
        values, sizes = zip(*((r[key], r[size_key]) for r in records if key in r), strict=True)
        if len(set(map(np.shape, values))) == 1:
            means[key] = (np.dot(np.array(sizes, float), values) / sum(sizes)).tolist()
    return means
