"""Which samples of Accelerate's batches are real, for any number of processes."""

from dataclasses import dataclass
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from accelerate.data_loader import prepare_data_loader
from torch.utils.data import DataLoader, IterableDataset

from torch_fl._integrations.trainer.padding import Padding
from torch_fl._verify.data.parts import taken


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
@pytest.mark.slow
def test_every_sample_counts_alike(kind, copies):
    for count, shards, splits_batches in product(range(1, 14), (2, 3), (False, True)):
        found = real_samples(kind(range(count)), shards, splits_batches, copies)
        assert found == sorted([*range(count)] * copies)


def test_padding_is_cut_from_every_column_of_samples_and_from_nothing_else():
    @dataclass
    class Outputs:
        logits: torch.Tensor
        class_weights: torch.Tensor

    batch = {"outputs": Outputs(torch.arange(4), torch.ones(7)), "texts": list("abcd")}
    real = taken(batch, np.arange(2), 4)
    assert real["outputs"].logits.tolist() == [0, 1]
    assert real["texts"] == ["a", "b"]
    assert len(real["outputs"].class_weights) == 7
