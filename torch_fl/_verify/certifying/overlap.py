"""Notices held-out data that is the training data."""

import zlib
from typing import Any

import numpy as np
from torch import Tensor

from ..data.contents import numbers_of, scrambled
from ..data.loaders import MOST_BATCHES, endless, length_of, places_in
from ..data.parts import columns, row_count
from ..data.passes import Passes

_HASHED = 256  # numbers of each row of each column, spread over its length
# Real data has some equal rows. Where it has few, these shares tell a copy from chance.
_MOSTLY_DISTINCT = 0.8
_MOSTLY_SHARED = 0.5


def count_distinct_sets(training: Passes, held_out: Passes) -> tuple[int, int]:
    """Return the numbers of training and of held-out rows. Raise if the two sets overlap."""
    replicas = training.replicas
    with replicas.failing_together(training.device, "failed on its batches"):
        _refuse_the_same_places(training.batches, held_out.batches)
        local_training = _row_hashes(training)
        local_held_out = _row_hashes(held_out)
        _refuse_a_changing_order(held_out, local_held_out)
    training_hashes = np.concatenate(replicas.gathered(local_training))
    held_out_by_process = replicas.gathered(local_held_out)
    held_out_hashes = np.concatenate(held_out_by_process)
    count = len(held_out_hashes)

    # Each process may have been handed all the data, so only repeats within one of them count.
    distinct = np.concatenate([np.unique(hashes) for hashes in held_out_by_process])
    is_mostly_distinct = len(distinct) > _MOSTLY_DISTINCT * count
    is_mostly_shared = np.isin(distinct, training_hashes).sum() > _MOSTLY_SHARED * count
    is_copy = count > 0 and np.array_equal(np.sort(training_hashes), np.sort(held_out_hashes))
    if is_copy or (is_mostly_distinct and is_mostly_shared):
        raise refusal("Most of the held-out samples are in batches too")
    return len(training_hashes), count


def refusal(cause: str) -> ValueError:
    return ValueError(
        f"{cause}. Data that trained the model cannot vouch for it. Split the data before "
        "training, and pass the part that training never saw as held_out."
    )


def _refuse_a_changing_order(held_out: Passes, hashes: np.ndarray) -> None:
    """Raise if a second pass differs. Without a sampler, only a row's place can identify it."""
    if not _has_a_plan(held_out.batches) and not np.array_equal(_row_hashes(held_out), hashes):
        raise ValueError(
            "held_out gives other rows, or another order, each time that it is read. So it cannot "
            "be split into a pilot and a test. Pass list(held_out), or a DataLoader."
        )


def _has_a_plan(loader: Any) -> bool:
    """Return whether it is a loader whose batches of keys `each_sample_once` has listed."""
    return isinstance(getattr(loader, "batch_sampler", None), list)


def _refuse_the_same_places(training: Any, held_out: Any) -> None:
    """Refuse two loaders that read some of the same samples of one data set."""
    if not (_has_a_plan(training) and _has_a_plan(held_out)):
        return
    training_source, training_places = places_in(training.dataset, training.batch_sampler)
    source, places = places_in(held_out.dataset, held_out.batch_sampler)
    shared = len(set(places).intersection(training_places))
    if source is training_source and shared:
        raise refusal(f"held_out and batches share {shared:,} samples of one data set")


def _row_hashes(passes: Passes) -> np.ndarray:
    """Return a hash of each sample, for the batches whose columns have a row for each."""
    hashes = [np.zeros(0, np.uint64)]
    with passes.generators.kept():
        for number, batch in enumerate(passes.batches):
            if number == MOST_BATCHES and length_of(passes.batches) is None:
                raise endless()
            if row_count(batch):
                column_hashes = [_hashes_of(column) for column in columns(batch)]
                hashes.append(np.sum(column_hashes, axis=0, dtype=np.uint64))
    return np.concatenate(hashes)


def _hashes_of(column: Any) -> np.ndarray:
    """Return a hash of each row of one column."""
    if isinstance(column, Tensor):
        flat = column.to_dense().reshape(len(column), -1)
        stride = 1 + flat.shape[1] // _HASHED
        array = numbers_of(flat[:, ::stride])
    else:
        array = np.asarray(column).reshape(len(column), -1)
    if array.dtype.kind not in "biuf":
        return np.array([zlib.crc32(repr(row).encode()) for row in array.tolist()], np.uint64)
    bits = np.ascontiguousarray(array, np.float64).view(np.uint64)
    places = np.arange(1, bits.shape[1] + 1, dtype=np.uint64)
    return scrambled(scrambled(bits) + places).sum(1, np.uint64)
