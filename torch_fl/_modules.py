"""Finds the modules behind a function or some parameters, neither of which lists them."""

import gc
import inspect
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from . import _torch_internals as internals


def owners(params: Iterable[Tensor]) -> list[nn.Module]:
    """Every module that holds one of them, at any depth. It is slow, so keep the result."""
    if not (ours := {p for p in params if isinstance(p, nn.Parameter)}):
        return []
    found = _holding(ours)
    if ours <= {p for module in found for p in module.parameters()} or not gc.get_freeze_count():
        return found
    gc.unfreeze()  # the collector does not list what `gc.freeze` has set aside
    try:
        return _holding(ours)
    finally:
        gc.freeze()


def _holding(params: set[nn.Parameter]) -> list[nn.Module]:
    modules = (o for o in gc.get_objects() if issubclass(type(o), nn.Module))
    return [m for m in modules if "_modules" in vars(m) and not params.isdisjoint(m.parameters())]


def named_by(function: object, depth: int = 3) -> list[nn.Module]:
    """The modules that a function is, or is bound to, or names."""
    if isinstance(function, nn.Module):
        return [function]
    parts: list[object] = []
    if isinstance(function, partial):
        parts = [function.func, *function.args, *function.keywords.values()]
    elif inspect.ismethod(function):
        parts = [function.__self__]
    elif inspect.isfunction(function):
        cells = (gc.get_referents(cell) for cell in function.__closure__ or ())
        parts = [*sum(cells, []), *map(function.__globals__.get, function.__code__.co_names)]
    return [module for part in parts if depth for module in named_by(part, depth - 1)]


@contextmanager
def on_each_call(note: Callable[[nn.Module], None]) -> Iterator[None]:
    """Tell of each module that this thread calls, except from inside compiled code."""
    is_ours = this_threads_work()

    def hook(module: nn.Module, _: object) -> None:
        if not torch.compiler.is_compiling() and is_ours():
            note(module)

    with nn.modules.module.register_module_forward_pre_hook(hook), warnings.catch_warnings():
        # This hook does not mind being called once more for a compiled wrapper.
        warnings.filterwarnings("ignore", "Using `torch.compile.module.` when there are")
        yield


def this_threads_work() -> Callable[[], bool]:
    """A test for hooks that all threads share. On a GPU, torch's own threads run the passes."""
    owner = threading.get_ident()
    return lambda: threading.get_ident() == owner or internals.is_engine_thread()
