"""`Constraint`, and the names that the arguments of `backward` get."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..devices import like, to_device
from .scores import UnstatedScores


class Constraint:
    """A constraint's value, with what a bare tensor cannot say.

    Args:
        value: a tensor of any shape. It gives the gradient.
        measured: the number driven to zero, in `value`'s shape, where that is not `value` itself:
            a hard 0/1 rate, or an episode's cost, minus its bound.
        observed: False for the entries that this batch says nothing about. Their multipliers hold.
            Their values may be NaN, but their gradients may not: divide by `count.clamp(min=1)`.
        gain: overrides the optimizer's gain, for all entries or entry by entry. `AugPDG` and
            `PIPGD` have no gain, and ignore it.
        index: `value[k]` is entry `index[k]` of a longer constraint, such as one with an entry for
            each sample of a data set. Only `Lagrangian` and `FLAdam` take this form.
        size: the number of entries in that longer constraint.
        may_miss: the share of an indexed constraint's entries that may give way: those with the
            largest multipliers exert no force. Set it a little above the mislabelled share.
        soft: meet it if that can be done, but give way to the other bounds, and before the loss
            is wrecked. Only `Lagrangian` and `FLAdam` take this.
        samples: says that `value` is a mean over this many samples, for all entries or entry by
            entry. `check` and `enforce` can then pool it over batches.
        uses_data: False says that `value` depends on the model alone, as a norm of its weights
            does. It is then the same for every batch, and for new data.

    Dividing by a positive number divides `value` and `measured`, for gradient accumulation.
    """

    index: Any = None  # pickles of release 0.1.0 lack these
    size: int | None = None
    may_miss: float = 0.0
    soft: bool = False
    samples: Tensor | int | None = None
    uses_data: bool = True
    _unstated: UnstatedScores | None = None  # the scores behind a rate, if they may be misread
    _labeller: Any = None  # a method that names the entries

    def __init__(
        self,
        value: Tensor,
        *,
        measured: Tensor | float | None = None,
        observed: Tensor | bool | None = None,
        gain: Tensor | float | None = None,
        index: Tensor | Sequence[int] | None = None,
        size: int | None = None,
        may_miss: float = 0.0,
        soft: bool = False,
        samples: Tensor | int | None = None,
        uses_data: bool = True,
    ) -> None:
        if samples is not None and (index is not None or not uses_data):
            raise ValueError(
                "samples= says that the value is a mean over a batch, so it goes with neither "
                "index= nor uses_data=False. Drop one."
            )
        if index is None and (size is not None or may_miss):
            raise ValueError("size= and may_miss= describe an indexed Constraint: pass index= too.")
        if not 0 <= may_miss < 1:
            raise ValueError(f"Invalid may_miss={may_miss!r}: it must be a share in [0, 1).")
        self.index = index
        self.size = size
        self.may_miss = may_miss
        self.value = value
        self.measured = measured
        self.observed = observed
        self.gain = gain
        self.soft = soft
        self.samples = samples
        self.uses_data = uses_data
        self._factors: tuple[Tensor, Tensor] | None = None

    @classmethod
    def linear(
        cls,
        matrix: Tensor,
        terms: Tensor,
        bound: Tensor | float = 0.0,
        *,
        measured: Tensor | float | None = None,
        observed: Tensor | bool | None = None,
        gain: Tensor | float | None = None,
        soft: bool = False,
        samples: Tensor | int | None = None,
        uses_data: bool = True,
    ) -> Constraint:
        """The constraint `matrix @ terms - bound`, at one Jacobian row for each of the `terms`.

        `matrix` is a constant. The other arguments are those of `Constraint`.
        """
        if matrix.dim() != 2 or terms.shape != matrix.shape[1:] or matrix.requires_grad:
            raise ValueError(
                "Constraint.linear needs a constant (m, k) matrix and k terms, but got shapes "
                f"{tuple(matrix.shape)} and {tuple(terms.shape)}, or a matrix with a gradient."
            )
        if isinstance(bound, Tensor) and bound.requires_grad:
            raise ValueError("Constraint.linear needs a constant bound: make it one of the terms.")
        if isinstance(bound, Tensor):
            bound = to_device(bound, terms.device)
        value = (like(matrix.to_dense(), terms) * terms).sum(1) - bound  # autocast would round `mv`
        constraint = cls(
            value,
            measured=measured,
            observed=observed,
            gain=gain,
            soft=soft,
            samples=samples,
            uses_data=uses_data,
        )
        constraint._factors = matrix, terms
        return constraint

    def __truediv__(self, divisor: float) -> Constraint:
        if not 0 < divisor < math.inf:
            raise ValueError(f"Divide a Constraint by a positive number, not by {divisor}.")
        divided = copy.copy(self)
        divided.value = self.value / divisor
        if self.measured is not None:
            divided.measured = self.measured / divisor
        if self._factors is not None:
            divided._factors = self._factors[0], self._factors[1] / divisor
        return divided

    def _check_type(self, name: str) -> None:
        if not isinstance(self.value, torch.Tensor):
            raise _not_a_tensor(name, self.value)
        if is_boolean(self.value) or is_boolean(self.measured):
            raise _boolean(name)


_Listed: TypeAlias = Tensor | Constraint | Sequence[Tensor | Constraint]
Constraints: TypeAlias = _Listed | Mapping[str, _Listed] | None


def named(given: Any, name: str) -> Iterator[tuple[str, Constraint]]:
    """Yield the constraints in one argument of `backward`. A list's items are `name[i]`."""
    if isinstance(given, Constraint):
        given._check_type(name)
        yield name, given
    elif is_boolean(given):
        raise _boolean(name)
    elif isinstance(given, torch.Tensor):
        yield name, Constraint(given)
    elif isinstance(given, Mapping):
        for key, item in given.items():
            if not isinstance(key, str):
                raise TypeError(f"Constraint names must be strings, but {name!r} has {key!r}.")
            yield from named(item, key)
    elif isinstance(given, (list, tuple)):
        for index, item in enumerate(given):
            yield from named(item, f"{name}[{index}]")
    else:
        raise _not_a_tensor(name, given)


def is_boolean(given: object) -> bool:
    if isinstance(given, Tensor):
        return given.dtype == torch.bool
    if isinstance(given, (list, tuple)):
        return bool(given) and all(map(is_boolean, given))
    return isinstance(given, bool) or str(getattr(given, "dtype", "")) in ("bool", "boolean")


def _boolean(name: str) -> TypeError:
    return TypeError(
        f"Constraint {name!r} is boolean, and False would count as 0, which meets the bound. Pass "
        "a number that must be at most 0: for `rate <= 0.05`, write `rate - 0.05`. To bound the "
        "share of samples for which something is true, use mean_bound."
    )


def _not_a_tensor(name: str, given: object) -> TypeError:
    return TypeError(
        f"Constraint {name!r} is a {type(given).__name__}, which has no gradient. Pass a tensor "
        "computed from the parameters, without .item(); a plain number goes in "
        "Constraint(surrogate, measured=number)."
    )
