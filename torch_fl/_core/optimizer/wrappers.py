"""The wrappers of a model under which constraints would go wrong."""

import traceback
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..modules import named_by
from ..parameters.space import Space
from ..torch_internals import is_joining

DDPs = Iterable[DistributedDataParallel]


def refuse_opacus(parts: Iterable[object]) -> None:
    """Of parameters or optimizers."""
    if any(hasattr(p, "grad_sample") or hasattr(p, "noise_multiplier") for p in parts):
        raise ValueError(
            "Opacus is not supported: the constraints' values and gradients are neither clipped "
            "nor noised, which would void the privacy guarantee. Train without one of the two."
        )


def refuse_join(ddps: DDPs) -> None:
    if any(map(is_joining, ddps)):
        raise ValueError(
            "DistributedDataParallel.join() is not supported: all processes must share their "
            "constraints on every step. Give each the same number of batches, as "
            "DistributedSampler does."
        )


@contextmanager
def reaching_all_of_ddp(ddps: DDPs) -> Iterator[None]:
    """DDP waits for every gradient, also of a head whose constraint this process did not see."""
    strict = (ddp for ddp in ddps if not ddp.find_unused_parameters)
    missed: dict[Tensor, None] = {
        p: None for d in strict for p in d.parameters() if p.requires_grad
    }
    with ExitStack() as hooks:
        for p in list(missed):
            hooks.enter_context(p.register_post_accumulate_grad_hook(lambda p: missed.pop(p, None)))
        yield
    torch.autograd.backward(list(missed), [torch.zeros_like(p) for p in missed])


def callers_ddps(space: Space) -> weakref.WeakSet[DistributedDataParallel]:
    """Neither the parameters nor the graph tell of DDP, so this asks the code that has called."""
    ours = set(space.params)
    frames = (frame for frame, _ in traceback.walk_stack(None))
    modules = named_by([[*frame.f_locals.values()] for frame in frames])
    wrappers = (
        m for root in modules for m in root.modules() if isinstance(m, DistributedDataParallel)
    )
    return weakref.WeakSet(m for m in wrappers if not ours.isdisjoint(m.parameters()))
