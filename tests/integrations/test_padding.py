"""Which samples of Accelerate's batches are real, for any number of processes."""

from itertools import product
from types import SimpleNamespace

import pytest
from accelerate.data_loader import prepare_data_loader
from torch.utils.data import DataLoader, IterableDataset

from torch_fl._integrations.trainer.padding import Padding


class Stream(IterableDataset):
    def __init__(self, samples):
        self.samples = samples

    def __iter__(self):
        return iter(self.samples)


def real_samples(dataset, shards, splits_batches, copies):
    """`copies` processes share each shard, as under tensor parallelism."""
    found = []
    for rank in range(shards * copies):
        loader = prepare_data_loader(
            DataLoader(dataset, batch_size=2 * shards if splits_batches else 2),
            num_processes=shards,
            process_index=rank // copies,
            split_batches=splits_batches,
        )
        accelerator = SimpleNamespace(num_processes=shards * copies, process_index=rank)
        padding = Padding(loader, accelerator)
        for batch in loader:
            found += batch[: padding.real(len(batch))].tolist()
    return sorted(found)


@pytest.mark.parametrize("kind", [list, Stream])
@pytest.mark.parametrize("copies", [1, 2])
def test_every_sample_counts_alike(kind, copies):
    for count, shards, splits_batches in product(range(1, 14), (2, 3), (False, True)):
        found = real_samples(kind(range(count)), shards, splits_batches, copies)
        assert found == sorted([*range(count)] * copies)
