"""Finds the modules behind a function, which does not list them."""

import inspect
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from . import torch_internals as internals

_DEPTH = 6  # of nested holders that are searched
_WIDTH = 256  # items of each; longer containers hold data


def named_by(root: object) -> list[nn.Module]:
    """The modules that something is, or holds, or is bound to, or names."""
    modules = []
    level = [root]
    seen: dict[int, object] = {}
    for _ in range(_DEPTH):
        level = [seen.setdefault(id(each), each) for each in level if id(each) not in seen]
        modules += [each for each in level if isinstance(each, nn.Module)]
        level = [part for each in level for part in _parts(each)]
    return modules


def _parts(holder: Any) -> list[object]:
    if isinstance(holder, (nn.Module, Tensor, type)) or inspect.ismodule(holder):
        return []
    if isinstance(holder, (list, tuple, dict)):
        return [*(holder.values() if isinstance(holder, dict) else holder)][:_WIDTH]
    if isinstance(holder, partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if inspect.ismethod(holder):
        return [holder.__self__]
    if inspect.isfunction(holder):
        parts = [*map(holder.__globals__.get, holder.__code__.co_names)]
        for cell in holder.__closure__ or ():
            with suppress(ValueError):  # it is still empty
                parts.append(cell.cell_contents)
        return parts
    return _parts(getattr(holder, "__dict__", None) or ())


@contextmanager
def on_each_call(note: Callable[[nn.Module], None]) -> Iterator[None]:
    """Tell of each module that this thread calls, except from inside compiled code."""
    owner = threading.get_ident()

    def hook(module: nn.Module, _: object) -> None:
        if torch.compiler.is_compiling():
            return
        # All threads share the hook. On a GPU, torch's own threads run the passes.
        if threading.get_ident() == owner or internals.is_engine_thread():
            note(module)

    with nn.modules.module.register_module_forward_pre_hook(hook), warnings.catch_warnings():
        # This hook does not mind being called once more for a compiled wrapper.
        warnings.filterwarnings("ignore", "Using `torch.compile.module.` when there are")
        yield
