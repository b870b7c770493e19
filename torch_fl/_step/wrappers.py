"""Refuses the wrappers of a model under which constraints would go wrong."""

import gc
import weakref

from torch.nn.parallel import DistributedDataParallel

from .._parameters.space import Space
from .._torch_internals import is_joining


def refuse_opacus(space: Space) -> None:
    if any(hasattr(p, "grad_sample") for p in space.params):
        raise ValueError(
            "Opacus is not supported: the constraints' values and gradients are neither clipped "
            "nor noised, which would void the privacy guarantee. Train without one of the two."
        )


class JoinWatch:
    """Nothing leads from a parameter or a graph to its DDP, so this searches for it, once."""

    def __init__(self) -> None:
        self._models: weakref.WeakSet[DistributedDataParallel] | None = None

    def refuse_join(self, space: Space) -> None:
        if self._models is None:
            everywhere = gc.get_objects()
            models = (o for o in everywhere if issubclass(type(o), DistributedDataParallel))
            ours = set(space.params)
            self._models = weakref.WeakSet(
                m for m in models if hasattr(m, "reducer") and not ours.isdisjoint(m.parameters())
            )
        if any(map(is_joining, self._models)):
            raise ValueError(
                "DistributedDataParallel.join() is not supported: all processes must share their "
                "constraints on every step. Give each the same number of batches, as "
                "DistributedSampler does."
            )
