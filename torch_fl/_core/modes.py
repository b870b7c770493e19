"""Runs a model in evaluation mode, and leaves it as it was."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import nn

from .modules import named_by, on_each_call

Result = TypeVar("Result")

AUDITING = ContextVar("auditing", default=False)  # whether `check` is calling the user's function


class Gradless:
    """Calls without a graph, unless the function turns out to take derivatives itself."""

    def __init__(self) -> None:
        self._needs_graph = False

    def call(self, function: Callable[[], Result]) -> Result:
        if not self._needs_graph:
            try:
                with torch.no_grad():
                    return function()
            except RuntimeError as error:
                if "grad" not in str(error):
                    raise
                self._needs_graph = True
        with torch.enable_grad():
            return function()


@contextmanager
def auditing() -> Iterator[None]:
    token = AUDITING.set(True)
    try:
        yield
    finally:
        AUDITING.reset(token)


@contextmanager
def evaluating(model: object, flags_only: bool = False) -> Iterator[None]:
    """`model` is a module, or a function that uses some.

    Args:
        flags_only: set each `training` flag, and call no `eval`. That keeps the gradients of a
            module whose `eval` merges or freezes its weights.
    """
    modes: dict[nn.Module, bool] = {}

    def switch(module: nn.Module) -> None:
        if module in modes:
            return
        for part in module.modules():
            modes.setdefault(part, part.training)
            if flags_only:
                part.training = False
        if not flags_only:
            _set_mode(module, False)

    try:
        for module in named_by(model):
            switch(module)
        with nullcontext() if isinstance(model, nn.Module) else on_each_call(switch):
            yield
    finally:
        for part, was_training in modes.items():  # parents come before their children
            if part.training != was_training and not flags_only:
                _set_mode(part, was_training)
        for part, was_training in modes.items():
            part.training = was_training


def _set_mode(module: nn.Module, is_training: bool) -> None:
    """Call the module's own methods, which may do more than set a flag."""
    with suppress(NotImplementedError):  # an exported module has one mode only
        if is_training:
            module.train()
        else:
            module.eval()
