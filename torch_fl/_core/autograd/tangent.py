"""One Jacobian-vector product, with a vector that is known only after the backward pass."""

import torch
from torch import Tensor

from ..constraints.evaluation import Evaluation
from ..devices import to_host
from ..parameters.space import Space, reals
from ..types import Array
from .graph import Survey


class Tangent:
    """Jᵀu is linear in u, so its gradient with respect to u, along v, is J v."""

    def __init__(self, evaluation: Evaluation, space: Space) -> None:
        self.layout = evaluation.layout
        self._share = evaluation.share
        self._space = space
        sources = [source.reshape(-1).to(space.dtype) for source in evaluation.sources]
        joined = torch.cat(sources)
        if not joined.requires_grad:  # this process observed nothing
            joined = joined + 0 * evaluation.loss.sum()
        self._u = torch.zeros_like(joined, requires_grad=True)
        pulled = torch.autograd.grad(
            joined, space.params, self._u, create_graph=True, allow_unused=True
        )
        self._pulled = [None if grad is None else reals(grad) for grad in pulled]

    def times(self, vector: Tensor) -> Array:
        """This process's part of J `vector`."""
        parts = (part.to(p.dtype) for p, part in self._space.split(vector))
        used = [(g, part) for g, part in zip(self._pulled, parts, strict=True) if g is not None]
        outputs, cotangents = zip(*used, strict=True)
        (product,) = torch.autograd.grad(outputs, self._u, cotangents, retain_graph=True)
        of_rows = to_host(product)
        mix = self.layout.mix
        return (of_rows if mix is None else mix @ of_rows) * self._share


def attempt(
    evaluation: Evaluation, space: Space, known: dict[frozenset[str], bool]
) -> Tangent | None:
    """A tangent, or None if the graph cannot be differentiated twice. `known` remembers which."""
    survey = Survey(evaluation.sources)
    if space.sharded or survey.python_functions or not known.get(survey.kinds, True):
        return None  # a backward written in Python may drop the second derivative silently
    try:
        tangent = Tangent(evaluation, space)
        if survey.kinds not in known:
            tangent.times(space.no_rows.new_ones(space.size))
    except RuntimeError:
        known[survey.kinds] = False
        return None
    known[survey.kinds] = True
    return tangent
