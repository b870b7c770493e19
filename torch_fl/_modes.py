"""Runs a model in evaluation mode, and leaves it as it was."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from torch import nn

from ._modules import named_by, on_each_call


@contextmanager
def evaluating(model: object) -> Iterator[None]:
    """`model` is a module, or a function that uses some."""
    modes: dict[nn.Module, bool] = {}

    def switch(module: nn.Module) -> None:
        for part in module.modules() if module not in modes else ():
            modes.setdefault(part, part.training)
            part.training = False

    try:
        for module in named_by(model):
            switch(module)
        with nullcontext() if isinstance(model, nn.Module) else on_each_call(switch):
            yield
    finally:
        for part, was_training in modes.items():
            part.training = was_training
