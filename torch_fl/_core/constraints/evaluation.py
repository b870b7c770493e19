"""The arguments of one `backward` call, checked and flattened."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices import like, to_device, to_host, to_host_together
from ..torch_internals import is_sharded
from ..types import Array, Mask, NonFiniteError
from .constraint import Constraint, Constraints, named
from .layout import Block, Layout, layout_of
from .samples import Observations, Samples, checked_index
from .scores import UnstatedScores


@dataclass
class Evaluation:
    loss: Tensor
    sources: list[Tensor]  # a tensor for each block, with an element for each of its rows
    layout: Layout
    gains: Array  # NaN where the optimizer's applies
    has_gains: bool
    shown: Tensor  # `values`, still on the device
    seen: Tensor | None  # `observed` likewise; None if all are
    samples: list[Samples]  # the indexed constraints, which the layout leaves out
    labellers: dict[str, Callable[[], list[str]]]  # of the declared means; a `Constraint` has none
    unstated: dict[str, UnstatedScores]  # the scores that may be probabilities
    soft: list[str]  # the constraints that may give way
    may_lack_some: bool  # whether `observed=` may leave a constraint out of this process's graph
    header: Tensor | None = None  # on several processes; see `check_header`
    # `read` sets these.
    objective: float = field(init=False)
    values: Array = field(init=False)  # the measured ones where given; 0 where unobserved
    observed: Mask = field(init=False)
    share: Array = field(init=False)  # each entry's weight in this process's gradient
    is_read: bool = False
    residuals: Tensor = field(init=False)  # for least squares: the loss is their mean square

    def __post_init__(self) -> None:
        self.shown_loss = self.loss.detach()  # `objective`, still on the device
        self.share_on_device = self.seen
        self.names = self.layout.names + [part.name for part in self.samples]
        self.observations: list[Observations] = [part.observations() for part in self.samples]
        # Each constraint's name and shape, and whether it is an equality and indexed.
        blocks = self.layout.blocks
        self.kinds = [(block.name, block.shape, block.equality, False) for block in blocks]
        self.kinds += [(part.name, (part.size,), part.equality, True) for part in self.samples]

    @property
    def all_sources(self) -> list[Tensor]:
        return self.sources + [part.source for part in self.samples]

    def read(self) -> None:
        """Bring the numbers to the host, unless they are there."""
        if self.is_read:
            return
        on_device = [self.shown_loss, self.shown, self.seen, self.share_on_device, self.header]
        loss, values, seen, share, header = to_host_together(on_device)[0]
        self.check_header(header)
        self.objective = loss
        self.values = values.astype(float, copy=False)
        self.observed = np.ones(len(values), bool) if seen is None else seen != 0
        self.share = np.ones(len(values)) if share is None else share.astype(float)
        self.is_read = True

    def check_header(self, header: Array | None) -> None:
        """Raise unless all processes gave the same constraints.

        Args:
            header: the processes' mean of a flag for bad input, and of the bits of a digest.
        """
        if header is None:
            return
        if header[0]:
            raise ValueError("Another process passed bad input to backward: see its error.")
        if not np.allclose(header, header.round(), rtol=0, atol=1e-6):
            raise ValueError(
                f"The processes pass different constraints (here {self.layout.names}). Use "
                "the same names, shapes and gains everywhere, and observed= for missing entries. "
                "Under FSDP2, compute even those from the model."
            )

    def drop_graph(self) -> None:
        self.loss = self.loss.detach()
        self.sources = [source.detach() for source in self.sources]
        for part in self.samples:
            part.source = part.source.detach()

    def lagrangian(self, weights: Tensor, scale: float = 1.0) -> tuple[list[Tensor], list[Tensor]]:
        """Outputs and cotangents whose backward pass gives `scale` times ∇f + rowsᵀ`weights`."""
        outputs = [self.loss if scale == 1 else self.loss * scale]
        cotangents = [torch.ones_like(self.loss)]
        for source, at in zip(self.sources, self.layout.rows, strict=True):
            if source.requires_grad:
                outputs.append(source)
                cotangents.append((weights[at] * scale).to(source).view(source.shape))
        return outputs, cotangents

    def lacks_some(self) -> bool:
        """Whether this process saw nothing of some constraint, so its graph may be smaller."""
        if not self.is_read:
            return self.may_lack_some
        shares = [self.share[entries] for entries in self.layout.entries]
        shares += [part.share for part in self.samples]
        return not all(share.any() for share in shares)

    def on_rows(self, multipliers: Array) -> Tensor:
        """The weights of this process's rows that amount to `multipliers` on the entries."""
        return torch.from_numpy(self.layout.to_rows(multipliers * self.share))

    def row_share(self) -> Array:
        """The weight of each row in this process's Jacobian."""
        mix = self.layout.mix
        if mix is None:
            return self.share
        return ((mix != 0) * self.share[:, None]).max(0, initial=0)

    def fault(self, with_the_loss: bool = True) -> NonFiniteError | None:
        self.read()
        finite = np.isfinite(self.values)
        if not finite.all():
            return NonFiniteError(f"the value of {self.layout.describe(~finite)}")
        for seen in self.observations:
            if not np.isfinite(seen.values).all():
                return NonFiniteError(f"the value of constraint {seen.name!r}")
        is_fine = math.isfinite(self.objective) or not with_the_loss
        return None if is_fine else NonFiniteError("the value of the loss")


def evaluate(loss: Tensor, ineq: Constraints, eq: Constraints, share_rows: bool) -> Evaluation:
    """`share_rows` makes the terms of a `Constraint.linear` its sources, in place of its value."""
    loss = _checked_loss(loss)
    blocks = []
    sources = []
    shown = []
    seen = []
    gains = []
    samples = []
    labellers = {}
    unstated = {}
    soft = []
    may_lack_some = False
    has_gains = False
    for name, constraint, equality in listed(ineq, eq):
        if constraint._labeller is not None:
            labellers[name] = constraint._labeller
        elif constraint.samples is not None:
            labellers[name] = list
        if constraint._unstated is not None:
            unstated[name] = constraint._unstated
        if constraint.soft:
            soft.append(name)
        value = whole(constraint.value)
        numbers, observed = flat_numbers(name, constraint, value, loss.device)
        check_gradient(name, value, observed)
        # A bound on groups has the same graph whichever groups it sees.
        may_lack_some |= observed is not None and constraint._labeller is None
        gain = _gains(name, constraint)
        if constraint.index is not None:
            mask = np.ones(len(numbers), bool) if observed is None else to_host(observed) != 0
            size, index = checked_index(name, constraint, mask)
            kind = (name, size, equality, constraint.may_miss, constraint.soft)
            samples.append(Samples(*kind, value, index, to_host(numbers), gain, mask * 1.0))
            continue
        matrix, source = (
            constraint._factors if share_rows and constraint._factors else (None, value)
        )
        frozen = None if matrix is None else to_host(matrix.to_dense()).tobytes()
        blocks.append(Block(name, tuple(value.shape), equality, source.numel(), frozen))
        sources.append(source)
        shown.append(numbers)
        seen.append(observed)
        gains.append(gain)
        has_gains |= constraint.gain is not None
    return Evaluation(
        loss,
        sources,
        layout_of(tuple(blocks)),
        gains[0] if len(gains) == 1 else np.concatenate([[], *gains]),
        has_gains,
        _joined(shown) if shown else loss.new_zeros(0),
        _joined_masks(seen, shown),
        samples,
        labellers,
        unstated,
        soft,
        may_lack_some,
    )


def listed(ineq: Constraints, eq: Constraints) -> list[tuple[str, Constraint, bool]]:
    constraints = [
        (name, constraint, equality)
        for given, kind, equality in ((ineq, "ineq", False), (eq, "eq", True))
        if given is not None
        for name, constraint in named(given, kind)
    ]
    names = [name for name, _, _ in constraints]
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise ValueError(f"The constraint name {twice!r} is used twice. Give each its own name.")
    return constraints


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(tuple(parts))


def _joined_masks(masks: list[Tensor | None], values: list[Tensor]) -> Tensor | None:
    if all(mask is None for mask in masks):
        return None
    pairs = zip(masks, values, strict=True)
    return _joined([torch.ones_like(v, dtype=torch.bool) if m is None else m for m, v in pairs])


def whole(tensor: Any) -> Tensor:
    """A value computed from sharded parameters is itself sharded, until gathered."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def _checked_loss(loss: object) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(f"The loss is a {type(loss).__name__}. Pass the tensor, without .item().")
    if loss.numel() != 1:
        raise ValueError(
            f"The loss must be a scalar, but has shape {tuple(loss.shape)}. Reduce it, for "
            "instance with .mean()."
        )
    if not loss.requires_grad:
        raise ValueError(
            "The loss has no gradient. Compute it from the parameters with torch operations, "
            "outside torch.no_grad(). To meet constraints with no objective, use 0 * x.sum()."
        )
    return whole(loss).squeeze() if loss.dim() else whole(loss)


def flat_numbers(
    name: str, constraint: Constraint, value: Tensor, device: torch.device
) -> tuple[Tensor, Tensor | None]:
    """The flat values to be driven to zero, and which are observed if not all."""
    if value.is_complex():
        raise TypeError(f"Constraint {name!r} is complex. Pass torch.view_as_real(value).")
    numbers = value.detach()
    observed = None
    if value.dim() != 1 or value.dtype != torch.float32 or value.device != device:
        numbers = numbers.reshape(-1).to(device, torch.promote_types(value.dtype, torch.float32))
    if constraint.measured is not None:
        measured = _spread(constraint.measured, value.shape, name, "measured", broadcast=False)
        numbers = like(measured, numbers).where(numbers.isfinite(), numbers)  # NaN surrogates count
    if constraint.observed is not None:
        observed = _spread(constraint.observed, value.shape, name, "observed")
        observed = to_device(observed, device, torch.bool)
        numbers = numbers.where(observed, 0)
    return numbers, observed


def check_gradient(name: str, value: Tensor, observed: Tensor | None) -> None:
    if not value.requires_grad and value.numel() and (observed is None or observed.any()):
        raise ValueError(
            f"Constraint {name!r} has no gradient: it is detached, or made by a hard threshold. "
            "Pass Constraint(smooth_surrogate, measured=hard_value)."
        )


def sample_counts(name: str, constraint: Constraint) -> Array:
    """Return, for each entry of a declared mean, the number of samples that it is over."""
    counts = to_host(_spread(constraint.samples, constraint.value.shape, name, "samples"))
    if not np.all(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))):
        raise ValueError(
            f"samples= of constraint {name!r} must be a whole number >= 0: how many samples its "
            "value is the mean of. For a weighted mean, use mean_bound with sample_weight=."
        )
    return counts


def _gains(name: str, constraint: Constraint) -> Array:
    if constraint.gain is None:
        return np.full(constraint.value.numel(), np.nan)
    gains = to_host(_spread(constraint.gain, constraint.value.shape, name, "gain"))
    if not ((gains > 0) & (gains <= 1)).all():
        raise ValueError(
            f"The gain of constraint {name!r} must be in (0, 1]: it is the share of a "
            "violation that one step removes."
        )
    return gains


def _spread(
    option: Any, shape: tuple[int, ...], name: str, what: str, broadcast: bool = True
) -> Tensor:
    if not isinstance(option, Tensor):
        option = torch.from_numpy(np.array(option, float))
    given = option.detach()
    if given.shape == shape or given.numel() == math.prod(shape) == 1:
        return given.reshape(-1)
    ends = zip(given.shape[::-1], shape[::-1], strict=False)
    if broadcast and given.dim() <= len(shape) and all(a in (1, b) for a, b in ends):
        return given.expand(shape).reshape(-1)
    raise ValueError(
        f"Constraint {name!r} has shape {tuple(shape)}, but its {what}= has shape "
        f"{tuple(given.shape)}. Give both the same shape."
    )
