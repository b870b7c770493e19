"""The wrappers of a model under which constraints would go wrong."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .._parameters.space import Space
from .._torch_internals import is_joining


def refuse_opacus(space: Space) -> None:
    if any(hasattr(p, "grad_sample") for p in space.params):
        raise ValueError(
            "Opacus is not supported: the constraints' values and gradients are neither clipped "
            "nor noised, which would void the privacy guarantee. Train without one of the two."
        )


def refuse_join(space: Space) -> None:
    if any(map(is_joining, _ddps(space))):
        raise ValueError(
            "DistributedDataParallel.join() is not supported: all processes must share their "
            "constraints on every step. Give each the same number of batches, as "
            "DistributedSampler does."
        )


@contextmanager
def reaching_all_of_ddp(space: Space) -> Iterator[None]:
    """DDP waits for every gradient, also of a head whose constraint this process did not see."""
    strict = (ddp for ddp in _ddps(space) if not ddp.find_unused_parameters)
    missed: dict[Tensor, None] = {
        p: None for d in strict for p in d.parameters() if p.requires_grad
    }
    with ExitStack() as hooks:
        for p in list(missed):
            hooks.enter_context(p.register_post_accumulate_grad_hook(lambda p: missed.pop(p, None)))
        yield
    torch.autograd.backward(list(missed), [torch.zeros_like(p) for p in missed])


def _ddps(space: Space) -> list[DistributedDataParallel]:
    models = (m for m in space.owners if isinstance(m, DistributedDataParallel))
    return [model for model in models if hasattr(model, "reducer")]
