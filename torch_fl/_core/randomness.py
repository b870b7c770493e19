"""The random generators that the user's code may draw from."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

_WRAPPED = ("base_dataloader", "_dataloader", "batch_sampler", "sampler")


class Generators:
    """Saves and restores the generators of Python, NumPy, torch's devices and a loader."""

    def __init__(self, devices: Iterable[torch.device], loader: Any = None) -> None:
        self._devices = [device for device in set(devices) if device.type not in ("cpu", "meta")]
        self._generators = [torch.default_generator, *_generators_of(loader)]

    def state(self) -> dict[str, Any]:
        return {
            "python": random.getstate(),
            "numpy": np.random.get_state(),
            "torch": [generator.get_state() for generator in self._generators],
            "devices": [
                torch.get_device_module(device).get_rng_state(device) for device in self._devices
            ],
        }

    def restore(self, state: dict[str, Any]) -> None:
        random.setstate(state["python"])
        np.random.set_state(state["numpy"])
        for generator, saved in zip(self._generators, state["torch"], strict=True):
            generator.set_state(saved)
        for device, saved in zip(self._devices, state["devices"], strict=True):
            torch.get_device_module(device).set_rng_state(saved, device)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Restore every generator at the end of the block."""
        state = self.state()
        try:
            yield
        finally:
            self.restore(state)


class SideStream:
    """Random draws that go on from one use to the next, and leave all other draws as they were."""

    def __init__(self, generators: Generators) -> None:
        self._generators = generators
        self._state = generators.state()

    @contextmanager
    def drawing(self) -> Iterator[None]:
        with self._generators.kept():
            self._generators.restore(self._state)
            yield
            self._state = self._generators.state()


def _generators_of(holder: Any) -> Iterator[torch.Generator]:
    """Yield the generators of a loader, of its samplers, and of the loaders that it wraps."""
    attributes = getattr(holder, "__dict__", {})
    if isinstance(attributes.get("generator"), torch.Generator):
        yield attributes["generator"]
    for name in _WRAPPED:
        if name in attributes:
            yield from _generators_of(attributes[name])
