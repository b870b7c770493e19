"""Weighted means of the clients' arrays and metrics."""

from typing import Any

import numpy as np
from flwr.app import MetricRecord, RecordDict


def moved(old: np.ndarray, new: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Return the server's array plus the weighted sum of the clients' changes to it.

    Buffers move as parameters do. No weight is negative, so a variance stays positive.
    """
    if old.dtype == bool:  # what FedAvg's mean becomes when it is loaded
        return np.asarray(np.any(new, 0))
    wide = old.astype(np.promote_types(old.dtype, np.float64))
    is_finite = np.isfinite(wide)
    start = np.where(is_finite, wide, 0)
    with np.errstate(invalid="ignore"):
        change = sum(weight * (each - start) for weight, each in zip(weights, new, strict=True))
    if old.dtype.kind in "iu":  # float64 would round a large one that nobody changed
        integer_change = np.rint(change).astype(np.int64).astype(old.dtype)
        return np.asarray(np.add(old, integer_change))
    # No part of an infinite value can be kept.
    result = np.where(is_finite, start + change, change / weights.sum())
    return result.astype(old.dtype)


def has_diverged(old: np.ndarray, new: np.ndarray) -> bool:
    """Return whether a client has made an entry of the server's array infinite or NaN.

    Masks and running minima are infinite by design, but then they were so on the server.
    """
    became_non_finite = ~np.isfinite(new) & np.isfinite(old)
    became_nan = np.isnan(new) & ~np.isnan(old)
    return bool((became_non_finite | became_nan).any())


def mean_metrics(replies: list[RecordDict], size_key: str) -> MetricRecord:
    """Return each metric's mean over the clients that report it."""
    records: list[Any] = [next(iter(reply.metric_records.values())) for reply in replies]
    keys = dict.fromkeys(key for record in records for key in record if key != size_key)
    means = MetricRecord()
    for key in keys:
        reporting = [record for record in records if key in record]
        values = [record[key] for record in reporting]
        sizes = [record[size_key] for record in reporting]
        shapes = {np.shape(value) for value in values}
        if len(shapes) == 1:
            total = np.dot(np.array(sizes, float), values)
            means[key] = (total / sum(sizes)).tolist()
    return means
