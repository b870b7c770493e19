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


def counted_apart(training: Passes, held_out: Passes) -> tuple[int, int]:
    """Return the number of rows in each, as far as they tell. Refuse them if they overlap."""
    replicas = training.replicas
    with replicas.failing_together(training.device, "failed on its batches"):
        _refuse_the_same_places(training.batches, held_out.batches)
        own = [_row_hashes(passes) for passes in (training, held_out)]
        _refuse_a_changing_order(held_out, own[1])
    trained, held = (replicas.gathered(hashes) for hashes in own)
    # Each process may have been handed all the data, so only repeats within one of them tell.
    distinct = np.concatenate([np.unique(hashes) for hashes in held])
    count = sum(map(len, held))
    shared = np.isin(distinct, np.concatenate(trained)).sum()
    is_telling = len(distinct) > _MOSTLY_DISTINCT * count
    is_copy = count > 0 and np.array_equal(
        np.sort(np.concatenate(trained)), np.sort(np.concatenate(held))
    )
    if is_copy or (is_telling and shared > _MOSTLY_SHARED * count):
        raise refusal("Most of the held-out samples are in batches too")
    return sum(map(len, trained)), count


def refusal(cause: str) -> ValueError:
    return ValueError(
        f"{cause}. Data that trained the model cannot vouch for it. Split the data before "
        "training, and pass the part that training never saw as held_out."
    )


def _refuse_a_changing_order(held_out: Passes, hashes: np.ndarray) -> None:
    """Without keys, the pilot's rows are told from the test's by their places alone."""
    if not _has_a_plan(held_out.batches) and not np.array_equal(_row_hashes(held_out), hashes):
        raise ValueError(
            "held_out gives other rows, or another order, each time that it is read. So it cannot "
            "be split into a pilot and a test. Pass list(held_out), or a DataLoader."
        )


def _has_a_plan(loader: Any) -> bool:
    return isinstance(getattr(loader, "batch_sampler", None), list)


def _refuse_the_same_places(*loaders: Any) -> None:
    """Refuse two loaders that read some of the same samples of one data set."""
    if not all(map(_has_a_plan, loaders)):
        return
    training_source, training_places = places_in(loaders[0].dataset, loaders[0].batch_sampler)
    source, places = places_in(loaders[1].dataset, loaders[1].batch_sampler)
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
                hashes.append(
                    np.sum([_hashes_of(column) for column in columns(batch)], 0, np.uint64)
                )
    return np.concatenate(hashes)


def _hashes_of(column: Any) -> np.ndarray:
    if isinstance(column, Tensor):
        flat = column.to_dense().reshape(len(column), -1)
        array = numbers_of(flat[:, :: 1 + flat.shape[1] // _HASHED])
    else:
        array = np.asarray(column).reshape(len(column), -1)
    if array.dtype.kind not in "biuf":
        return np.array([zlib.crc32(repr(row).encode()) for row in array.tolist()], np.uint64)
    bits = np.ascontiguousarray(array, np.float64).view(np.uint64)
    places = np.arange(1, bits.shape[1] + 1, dtype=np.uint64)
    return scrambled(scrambled(bits) + places).sum(1, np.uint64)
