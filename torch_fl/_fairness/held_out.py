"""`HeldOut`: steer a bound by samples that the model is not trained on."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from .._constraints.constraint import Constraint
from .._modes import AUDITING, Gradless, evaluating
from .._torch_internals import concatenated
from .._warnings import warn
from .bound import Bound, Margins
from .columns import row_count, taken
from .groups import MissingGroup

_REFRESH = 50  # calls between measurements of the margins
_SETTLED = 200  # calls; before that, the rates and their noise are far from the last ones
_FOR_GROUPS = ("group_names", "strata_names", "at_least", "at_most")  # never one for each sample


class HeldOut:
    """Wraps a function of this module, or `mean_bound`, so that its bound holds on new data.

    Call it as you would call `bound`, on each training batch. That batch gives the gradient, and
    `bound(model(inputs), *columns, **keywords)` gives the value that is driven to zero.

    Args:
        bound: takes the model's output and a batch's columns, such as its labels and groups.
        model: is run without gradients, and in evaluation mode.
        inputs: the held-out data, with a row for each sample.
        columns: its labels and groups, and any other arguments that `bound` takes by position.
        keywords: those that it takes by name.
        confidence: tighten the bound so that all its entries hold on new data with this chance.
        batch_size: measure on this many held-out samples in a call, and not on all.
    """

    _margin: np.ndarray | None = None  # the tightening, on the host

    def __init__(
        self,
        bound: Callable[..., Constraint] | None = None,
        model: Callable[[Any], Any] | None = None,
        inputs: Any = None,
        /,
        *columns: Any,
        confidence: float | None = None,
        batch_size: int | None = None,
        **keywords: Any,
    ) -> None:
        # These may come by name too, though `bound=` is otherwise the function's own argument.
        given = {"bound": bound, "model": model, "inputs": inputs}.items()
        bound, model, inputs = (keywords.pop(k, None) if v is None else v for k, v in given)
        if not (callable(bound) and callable(model)) or inputs is None:
            raise TypeError("HeldOut needs a function that gives a bound, a model and its inputs.")
        if confidence is not None and not 0.5 <= confidence < 1:
            raise ValueError(f"confidence must be in [0.5, 1), such as 0.9, not {confidence}.")
        if batch_size is not None and batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}.")
        if isinstance(model, nn.parallel.DistributedDataParallel):
            model = model.module  # DDP would take our forward pass for the start of another step
        self._bound, self._model, self._inputs = bound, model, inputs
        self._columns = columns
        self._keywords = {k: list(v) if isinstance(v, Iterator) else v for k, v in keywords.items()}
        self._confidence, self._batch_size = confidence, batch_size
        self._calls, self._has_warned, self._tightening = 0, False, torch.zeros(())

    def __call__(self, *arguments: Any, **keywords: Any) -> Constraint:
        batch = self._bound(*arguments, **keywords)
        if AUDITING.get():  # `check` is about the data that it is handed
            return batch
        is_refresh = self._calls % _REFRESH == 0
        held = self._measure_all() if is_refresh or not self._batch_size else self._measure_some()
        if not isinstance(batch, Bound) or batch.value.shape != held.value.shape:
            raise ValueError("The batch and the held-out data must have the same groups.")
        if is_refresh:
            if batch.names != held.names:
                raise ValueError("The batch's groups differ from the held-out ones.")
            self._tighten(held)
        self._calls += 1
        steered = copy.copy(batch)
        measured = held.value if held.measured is None else held.measured
        steered.measured = torch.as_tensor(measured).detach() + self._tightening
        steered.observed = torch.as_tensor(batch.observed) & torch.as_tensor(held.observed)
        steered._margin = self._margin
        return steered

    def margins(self) -> dict[str, float]:
        """For the model as it is: by how much each entry must hold on the held-out data."""
        if self._confidence is None:
            raise ValueError("Margins need a confidence=.")
        held = self._measure_all()
        return dict(zip(held.names, held.margins(self._confidence).needed.tolist(), strict=True))

    def _measure_all(self) -> Bound:
        parts = [self._inputs]
        if self._batch_size is not None:
            count = row_count(self._inputs)
            parts = [taken(parts[0], r, count) for r in torch.arange(count).split(self._batch_size)]
        return self._measure(parts, self._columns, self._keywords)

    def _measure_some(self) -> Bound:
        count = row_count(self._inputs)
        rows = torch.randint(count, (self._batch_size or count,))
        inputs, *columns = (taken(each, rows, count) for each in (self._inputs, *self._columns))
        given = self._keywords.items()
        keywords = {k: v if k in _FOR_GROUPS else taken(v, rows, count) for k, v in given}
        try:
            return self._measure([inputs], columns, keywords)
        except MissingGroup:
            return self._measure_all()

    def _measure(self, parts: list[Any], columns: Sequence[Any], keywords: dict[str, Any]) -> Bound:
        def measure() -> Constraint:
            outputs = [self._model(part) for part in parts]
            whole = outputs[0] if len(outputs) == 1 else concatenated(outputs)
            return self._bound(whole, *columns, **keywords)

        with evaluating(self._model):
            held = Gradless().call(measure)
        if not isinstance(held, Bound):
            raise TypeError(
                "HeldOut needs a function that returns one bound of torch_fl.fairness or mean_bound"
                f", not a {type(held).__name__}. For others, use Constraint(value, measured=...)."
            )
        return held

    def _tighten(self, held: Bound) -> None:
        if self._confidence is None and self._calls:
            return
        margins = held.margins(self._confidence or 0.5)
        is_short = margins.samples == 0
        if self._confidence is not None:
            self._margin = margins.needed.clip(max=margins.room)
            self._tightening = torch.from_numpy(self._margin).to(held.value)
            is_short |= margins.is_hopeless
            is_short |= (margins.needed >= margins.room) & (self._calls >= _SETTLED)
        if is_short.any() and not self._has_warned:
            self._has_warned = True
            warn(self._complaint(held, margins, is_short))

    def _complaint(self, held: Bound, margins: Margins, is_short: np.ndarray) -> str:
        worst = int(np.argmax(is_short * margins.needed / np.maximum(margins.room, 1e-12)))
        entry, samples = held.names[worst], int(margins.samples[worst])
        group = held.groups[margins.group[worst]]
        if not samples:
            return (
                f"Group {group!r} is too small: no held-out sample bears on {entry!r}, so that "
                "bound is not enforced. Hold out more data, or merge groups."
            )
        return (
            f"Group {group!r} is too small for {self._confidence:.0%} confidence. With its "
            f"{samples} held-out samples, {entry!r} needs a margin of {margins.needed[worst]:.3g}, "
            f"and has room for {margins.room[worst]:.3g}. Training uses all that room, but the "
            "bound may fail on new data. Hold out more data, merge groups, or loosen the bound."
        )
