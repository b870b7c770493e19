"""Runs a model in evaluation mode, and leaves it as it was."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn


@contextmanager
def evaluating(model: object) -> Iterator[None]:
    parts = model.modules() if isinstance(model, nn.Module) else ()
    modes = {part: part.training for part in parts}
    try:
        for part in modes:
            part.training = False
        yield
    finally:
        for part, was_training in modes.items():
            part.training = was_training
