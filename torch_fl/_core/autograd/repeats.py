"""Makes sure that a graph gives the same gradients on every backward pass.

Compiled code and fused kernels may overwrite what the forward pass saved. A custom function or a
hook on saved tensors may change in any other way. Nothing declares this, so such graphs are tried.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor

from .. import torch_internals as internals
from ..devices import CPU, is_out_of_memory, like
from ..parameters.space import Space, reals
from ..randomness import Generators
from .graph import Survey
from .traceless import gradients

_RETRIAL = 8  # at this many uses, and its powers: gradients of zero can hide a fault at first

Saved = list[tuple[Hashable, int, Tensor]]  # a function's kind, and a tensor's place in it


class Repeats:
    def __init__(self) -> None:
        self._uses: Counter[frozenset[Hashable]] = Counter()
        self._overwritten: defaultdict[Hashable, set[int]] = defaultdict(set)

    @property
    def restores(self) -> bool:
        return bool(self._overwritten)

    def is_due(self, survey: Survey) -> bool:
        uses = self._uses[survey.identity]
        is_time = not uses or uses == _RETRIAL ** max(round(math.log(uses, _RETRIAL)), 1)
        is_due = is_time and survey.runs_foreign_code()
        if not is_due:
            self._uses[survey.identity] += 1
        return is_due

    def trial(self, sources: Sequence[Tensor], space: Space, survey: Survey) -> None:
        """Compare two passes from the same seed, and learn what they overwrite."""
        outputs = [source for source in sources if source.requires_grad]
        if not outputs:
            self._uses[survey.identity] += 1
            return
        generator = torch.Generator().manual_seed(0)
        seeds = [
            like(0.5 + torch.rand(output.shape, generator=generator, device=CPU), output)
            for output in outputs
        ]
        saved = _saved(survey)
        # The device may have no room for a copy of all that is saved.
        originals = [tensor.detach().to(CPU, copy=True) for *_, tensor in saved]

        def sketch() -> Tensor:
            with Generators([space.device]).kept(), self._restored(saved, originals):
                copies = [seed.clone() for seed in seeds]
                return _sketch(gradients(outputs, copies, space, survey, False), space)

        first = sketch()
        try:
            second = sketch()
        except Exception as error:  # a backward that has used up its state may fail in any way
            if is_out_of_memory(error):
                raise
            raise _refusal(survey, f"a second one fails with {error!r}") from error
        change, size = space.total(torch.stack([second - first, first]).square().sum((1, 2)))
        if change > max(1e-4, 4 * survey.coarsest_eps()) ** 2 * size:
            share = math.sqrt(change / (size or change))
            raise _refusal(survey, f"a second one is {share:.2%} off")
        if math.isfinite(size):  # an overflow proves nothing
            self._uses[survey.identity] += 1

    def protected(self, survey: Survey) -> AbstractContextManager[None]:
        """Put back what a pass is known to overwrite. Copy its results out before leaving."""
        saved = _saved(survey) if self._overwritten else []
        at_risk = [
            (kind, place, tensor)
            for kind, place, tensor in saved
            if place in self._overwritten.get(kind, ())
        ]
        return self._restored(at_risk, [tensor.detach().clone() for *_, tensor in at_risk])

    @contextmanager
    def _restored(self, saved: Saved, copies: list[Tensor]) -> Iterator[None]:
        with internals.versions_kept([tensor for *_, tensor in saved]):
            try:
                yield
            finally:
                pairs = zip(saved, copies, strict=True)
                changed = [(each, before) for each, before in pairs if _differs(each[2], before)]
                for (kind, place, tensor), before in changed:
                    self._overwritten[kind].add(place)
                    tensor.data.copy_(before)


def _saved(survey: Survey) -> Saved:
    return [
        (internals.identity(node), place, tensor)
        for node in survey.python_functions
        for place, tensor in enumerate(internals.saved_tensors(node))
        if _is_plain(tensor)
    ]


def _is_plain(tensor: Tensor) -> bool:
    """Parameters are never overwritten, and FSDP2 frees the memory of their views."""
    is_dense = type(tensor) is Tensor and tensor.layout == torch.strided and not tensor.is_nested
    return is_dense and not tensor.is_inference() and tensor.untyped_storage().nbytes() > 0


def _differs(tensor: Tensor, before: Tensor) -> bool:
    if not _is_plain(tensor):
        return False
    now = tensor.detach()
    before = before.to(now.device)
    return not torch.equal(now, before) and not torch.allclose(now, before, 0, 0, equal_nan=True)


def _sketch(grads: Sequence[Tensor | None], space: Space) -> Tensor:
    """Each gradient's length, and its sums over eight parts, in place of a copy."""
    rows = torch.zeros(len(grads), 9, dtype=space.dtype, device=space.device)
    for row, grad in zip(rows, grads, strict=True):
        if grad is not None:
            flat = reals(grad).reshape(-1)
            numbers = [part.sum(dtype=space.dtype) for part in flat.tensor_split(8)]
            row.copy_(torch.stack([torch.linalg.vector_norm(flat, dtype=space.dtype), *numbers]))
    return rows


def _refusal(survey: Survey, symptom: str) -> ValueError:
    if survey.has_selective_checkpoint():
        return ValueError(
            "A selective activation checkpoint allows one backward pass, and the constraints' "
            "gradients need more. Drop its context_fn, or use Lagrangian with probes=False, or "
            "AugPDG."
        )
    names = sorted({internals.kind(node) for node in survey.python_functions})
    return ValueError(
        f"This graph allows only one backward pass: {symptom}. The constraints' gradients need "
        f"more. Look for state that a pass changes, in {', '.join([*names, 'any hooks'])}, and "
        "remove it; or use Lagrangian with probes=False, or AugPDG, which take one pass."
    )
