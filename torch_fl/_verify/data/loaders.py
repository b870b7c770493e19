"""From what the user hands in, to batches that hold each sample once.

A `DataLoader` is made for training: it may drop its last batch, pad each process's share, or draw
a sample many times. Its sampler tells which, so nothing has to be read from the batches.
"""

import copy
import itertools
import random
from collections.abc import Iterable, Iterator
from numbers import Number
from typing import Any

import numpy as np
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    Subset,
    WeightedRandomSampler,
)

from torch_fl._core.parameters.replicas import Replicas

from .parts import ALL, Part

MOST_BATCHES = 1_000_000  # of an iterable that has no length, and so may have no end
_ENDLESS = (itertools.cycle, itertools.count)


def each_sample_once(batches: Any, replicas: Replicas, part: Part = ALL) -> Iterable[Any]:
    """Return the batches of one pass. A loader is copied, so its own next epoch stays the same."""
    if isinstance(batches, _ENDLESS):
        raise endless()
    if hasattr(batches, "base_dataloader"):
        return _of_accelerate(batches, replicas, part)
    if isinstance(getattr(batches, "_dataloader", None), DataLoader):  # Lightning Fabric's
        wrapper = copy.copy(batches)
        wrapper._dataloader = each_sample_once(batches._dataloader, replicas, part)
        return wrapper
    if isinstance(batches, DataLoader):
        return _of_torch(batches, part)
    if isinstance(batches, (list, tuple)):
        _refuse_repeated_batches(batches)
    return part.of_batches(batches)


def length_of(batches: Any) -> int | None:
    try:
        return len(batches)
    except TypeError:  # a loader has the method even if its data set does not
        return None


def endless() -> ValueError:
    return ValueError(
        f"batches has no end, or no length and over {MOST_BATCHES:,} batches. Pass one epoch, with "
        "each sample once, such as the DataLoader itself."
    )


def _of_torch(loader: DataLoader, part: Part) -> Iterable[Any]:
    if isinstance(loader.dataset, IterableDataset):
        return part.of_batches(_changed(loader, drop_last=False))
    plan = _planned(_index_sampler(loader), is_batched=loader.batch_sampler is not None)
    return _following(loader, plan, part)


def _of_accelerate(loader: Any, replicas: Replicas, part: Part) -> Iterable[Any]:
    from accelerate.data_loader import BatchSamplerShard, DataLoaderDispatcher, IterableDatasetShard

    base = loader.base_dataloader
    is_dispatched = type(loader) is DataLoaderDispatcher
    if isinstance(base.dataset, IterableDatasetShard) or (is_dispatched and replicas.count > 1):
        raise ValueError(
            "Accelerate pads this loader with samples that cannot be told from the others. Pass "
            "the loader as it was before accelerator.prepare, and move its batches yourself."
        )
    shard = _index_sampler(base)
    if isinstance(shard, BatchSamplerShard):
        # Each process has shuffled in its own way, so all follow the first.
        plan = replicas.gathered(_planned(shard.batch_sampler, is_batched=True))[0]
        this_process = slice(shard.process_index, None, shard.num_processes)
        if shard.split_batches or len(plan) < shard.num_processes:
            plan = [keys[this_process] for keys in plan if keys[this_process]]
        else:
            plan = plan[this_process]
        plain = _following(base, plan, part)
    else:
        plain = _of_torch(base, part)
    return _OnDevice(plain, loader.state.device if is_dispatched else loader.device)


class _OnDevice:
    """A loader's batches on the device to which Accelerate would send them."""

    def __init__(self, loader: Any, device: Any) -> None:
        self._loader = loader
        self._device = device

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        from accelerate.utils import send_to_device

        for batch in self._loader:
            yield batch if self._device is None else send_to_device(batch, self._device)


def _index_sampler(loader: DataLoader) -> Any:
    """Return the sampler that gives one item for each batch."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def _planned(sampler: Any, is_batched: bool) -> list[Any]:
    """Return what the sampler gives for each batch, with nothing dropped and nothing padded."""
    if type(sampler).__iter__ is BatchSampler.__iter__:
        keys = _planned(sampler.sampler, is_batched=False)
        size = sampler.batch_size
        return [keys[start : start + size] for start in range(0, len(keys), size)]
    if type(sampler).__iter__ is DistributedSampler.__iter__:
        return list(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
    is_distributed = isinstance(sampler, DistributedSampler)
    is_padded = is_distributed and sampler.total_size != length_of(sampler.dataset)
    if is_padded or getattr(sampler, "drop_last", False):
        raise ValueError(
            f"{type(sampler).__name__} pads or drops samples, in a way that cannot be undone. Pass "
            "a loader with one of torch's own samplers, or with none."
        )
    is_biased = isinstance(sampler, WeightedRandomSampler) and len(sampler) < len(sampler.weights)
    if is_biased or getattr(sampler, "replacement", False):
        raise _repeats()
    plan = []
    seen: set[Any] = set()
    for item in _detached(sampler):
        keys = list(item) if is_batched else [item]
        for key in map(_hashable, keys):
            if key in seen:  # so an endless sampler ends here
                raise _repeats()
            seen.add(key)
        plan.append(keys if is_batched else item)
    return plan


def _detached(sampler: Any) -> Any:
    """Return a copy that counts its own epochs, and draws from its own generators."""
    detached = copy.copy(sampler)
    for name, value in getattr(sampler, "__dict__", {}).items():
        if isinstance(value, (np.random.Generator, np.random.RandomState, random.Random)):
            vars(detached)[name] = copy.deepcopy(value)
    return detached


def _hashable(key: Any) -> Any:
    key = key.tolist() if hasattr(key, "tolist") else key
    return tuple(map(_hashable, key)) if isinstance(key, list) else key


def places_in(dataset: Any, plan: list[Any]) -> tuple[Any, list[Any]]:
    """Return the data set behind any subsets, and the places in it of some batches of keys."""
    places = [key for keys in plan for key in keys]
    while isinstance(dataset, Subset):
        places = [dataset.indices[place] for place in places]
        dataset = dataset.dataset
    return dataset, [_hashable(place) for place in places]


def _following(loader: DataLoader, plan: list[Any], part: Part) -> Iterable[Any]:
    """Return a loader that reads this part of a plan, in place of its sampler's draws."""
    if loader.batch_sampler is None:
        return part.of_batches(_changed(loader, sampler=plan))
    if isinstance(loader.dataset, Subset):
        _, places = places_in(loader.dataset, plan)
        if len(set(places)) < len(places):
            raise _repeats()
    return _changed(loader, batch_sampler=part.of_plan(plan))


def _changed(loader: DataLoader, **settings: Any) -> DataLoader:
    """Return a copy with other settings. Its workers are new, so each pass seeds them alike."""
    changed = copy.copy(loader)
    vars(changed).update(settings, persistent_workers=False, _iterator=None)
    return changed


def _repeats() -> ValueError:
    return ValueError(
        "This loader may draw a sample more than once, or more readily than another, so its "
        "batches misstate the data. Pass a loader without that sampler or subset. To weigh the "
        "samples, give the bound their sample_weight=."
    )


def _refuse_repeated_batches(batches: list[Any] | tuple[Any, ...]) -> None:
    # Equal numbers and strings may be one object by chance.
    places = [id(batch) for batch in batches if not isinstance(batch, (Number, str, type(None)))]
    if len(set(places)) < len(places):
        raise ValueError(
            "batches holds the same batch more than once, which overstates the data. Pass one "
            "epoch, with each sample once."
        )
