"""Accelerate repeats samples so that all processes get a full last batch. Those must not count."""

from typing import Any

from accelerate.data_loader import BatchSamplerShard, DataLoaderDispatcher, IterableDatasetShard
from torch.utils.data import SequentialSampler

from torch_fl._verify.data.loaders import length_of


class Padding:
    """Of one evaluation's loader. It speaks of the batch that the loader has just given."""

    def __init__(self, loader: Any, accelerator: Any) -> None:
        self._loader = loader
        self._shard = _padding_shard(loader) if accelerator.num_processes > 1 else None
        # Under tensor parallelism several processes share a batch, which only the shard knows.
        split = accelerator if self._shard is None else self._shard
        self._processes = split.num_processes
        self._rank = split.process_index
        self._samples = 0 if self._shard is None else _samples_of(self._shard, loader)

    def batch_size(self, rows: int) -> int:
        """Return this process's samples in a batch. A collator may make other `rows` of them."""
        if self._shard is None:
            return rows
        parts = self._processes if self._shard.split_batches else 1
        return self._shard.batch_size // parts

    def real(self, size: int) -> int:
        """Return how many of this process's `size` samples are real."""
        left = self._real_of_all(size) - self._rank * size
        return min(max(left, 0), size)

    def starts_within_a_batch(self, size: int) -> bool:
        """Return whether the batch of some process has both real and repeated samples."""
        return self._real_of_all(size) % size > 0

    @property
    def can_collate(self) -> bool:
        is_indexed = isinstance(self._shard, BatchSamplerShard)
        return is_indexed and isinstance(_sampler_of(self._shard), SequentialSampler)

    def collated(self, count: int) -> Any:
        """Return the data set's last samples as a batch: the real part of a mixed batch."""
        places = range(self._samples - count, self._samples)
        return self._loader.collate_fn([self._loader.dataset[place] for place in places])

    def _real_of_all(self, size: int) -> int:
        """Return how many samples are real in all processes' batches. They come first, by rank."""
        whole = size * self._processes
        if self._processes == 1 or not getattr(self._loader, "end_of_dataloader", False):
            return whole
        if isinstance(self._loader, DataLoaderDispatcher):
            return self._loader.remainder
        return self._samples % whole or whole


def inseparable(size: int) -> ValueError:
    return ValueError(
        "The last evaluation batch is padded with repeated samples, and this collator does not "
        "give each sample one row, so they cannot be left out. Give the evaluation set a multiple "
        f"of {size} samples. Or drop the argument `outputs` from ineq and eq, and evaluate a data "
        "set that has a length, in its own order."
    )


def _padding_shard(loader: Any) -> Any:
    """Return the part of the loader that pads, or None."""
    dataset = getattr(loader, "dataset", None)
    if isinstance(dataset, IterableDatasetShard):
        return None if dataset.drop_last else dataset
    shard = getattr(loader, "batch_sampler", None)
    if not isinstance(shard, BatchSamplerShard) or shard.drop_last or not shard.even_batches:
        return None
    return shard if shard.batch_size and _sampler_of(shard) is not None else None


def _sampler_of(shard: Any) -> Any:
    return getattr(shard.batch_sampler, "sampler", None)


def _samples_of(shard: Any, loader: Any) -> int:
    if isinstance(shard, BatchSamplerShard):
        return len(_sampler_of(shard))  # not the data set's, as GRPO repeats each prompt
    if loader.num_workers > 1:
        raise ValueError(
            "Each worker pads its part of this iterable evaluation set, with samples that cannot "
            "be told from the others. Use a data set with a length, or dataloader_num_workers=1."
        )
    length = length_of(shard.dataset)
    return sum(1 for _ in shard.dataset) if length is None else length
