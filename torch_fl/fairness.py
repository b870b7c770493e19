"""Group fairness as constraints, for `optimizer.backward(loss, ineq=...)`.

All functions take one number and one group index for each sample of a batch, and these keywords:

    num_groups: k. Groups are numbered 0 to k − 1; one that the batch lacks is unobserved.
    pairwise: bound the gap of each ordered pair of groups, k (k − 1) entries in row-major order,
        instead of each group's gap to the mean. Either way an exact method takes k rows.
    process_group: as for the optimizers. Rates are those of all processes' batches together.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ._constraints.constraint import Constraint
from ._parameters.replicas import ProcessGroup, Replicas
from ._types import Indices

__all__ = ["demographic_parity", "equal_opportunity", "equalized_odds", "loss_gap"]


def loss_gap(
    losses: Tensor,
    groups: Tensor,
    bound: float,
    *,
    num_groups: int,
    pairwise: bool = False,
    process_group: ProcessGroup = None,
) -> Constraint:
    """Each group's mean loss is at most `bound` above the mean of the groups' losses: k entries."""
    losses, cells = _checked(losses, groups, bound, num_groups)
    sums, _, counts = _totals(losses, None, cells, num_groups, process_group)
    means, present = sums / counts.clamp(min=1), counts > 0
    if pairwise:
        return _gaps(means, None, present, bound, _pairs(num_groups, 1, means.device))
    return Constraint(means - means.sum() / present.sum().clamp(min=1) - bound, observed=present)


def demographic_parity(
    logits: Tensor,
    groups: Tensor,
    bound: float,
    *,
    num_groups: int,
    pairwise: bool = False,
    hard: bool = True,
    process_group: ProcessGroup = None,
) -> Constraint:
    """Each group's rate of positive predictions is within `bound` of the overall rate.

    The 2k entries are the groups' excesses, then their deficits. A hard rate counts `logits > 0`
    and takes its gradient from the sigmoid; a soft rate is the mean sigmoid itself.
    """
    return _parity(logits, None, (), groups, bound, num_groups, pairwise, hard, process_group)


def equal_opportunity(
    logits: Tensor,
    labels: Tensor,
    groups: Tensor,
    bound: float,
    *,
    num_groups: int,
    pairwise: bool = False,
    hard: bool = True,
    process_group: ProcessGroup = None,
) -> Constraint:
    """`demographic_parity` among the samples labelled 1: on the true positive rates."""
    return _parity(logits, labels, (1,), groups, bound, num_groups, pairwise, hard, process_group)


def equalized_odds(
    logits: Tensor,
    labels: Tensor,
    groups: Tensor,
    bound: float,
    *,
    num_groups: int,
    pairwise: bool = False,
    hard: bool = True,
    process_group: ProcessGroup = None,
) -> Constraint:
    """The entries of `equal_opportunity`, then the same for the false positive rates."""
    return _parity(logits, labels, (1, 0), groups, bound, num_groups, pairwise, hard, process_group)


def _parity(
    logits: Tensor,
    labels: Tensor | None,
    among: tuple[int, ...],
    groups: Tensor,
    bound: float,
    k: int,
    pairwise: bool,
    hard: bool,
    process_group: ProcessGroup,
) -> Constraint:
    logits, cells = _checked(logits, groups, bound, k)
    if labels is not None:
        labels = _column(labels, "labels", len(logits))
        stratum = (labels == 0).long().where((labels == 0) | (labels == 1), -1)
        cells = cells + k * _in_range(stratum, 2, "labels must be 0 or 1.")
    strata = max(len(among), 1)
    decisions = (logits > 0).to(logits.dtype) if hard else None
    soft, firm, counts = _totals(logits.sigmoid(), decisions, cells, 2 * k, process_group)
    counts = counts[: strata * k].view(strata, k)

    def rates(sums: Tensor) -> Tensor:
        sums = sums[: strata * k].view(strata, k)
        each = sums / counts.clamp(min=1)
        if not pairwise:
            each = each - sums.sum(1, keepdim=True) / counts.sum(1, keepdim=True).clamp(min=1)
        return each.view(-1)

    table = (_pairs if pairwise else _two_sided)(k, strata, logits.device)
    return _gaps(
        rates(soft), None if firm is None else rates(firm), counts.view(-1) > 0, bound, table
    )


class _Differences(NamedTuple):
    """Entry e is terms[plus[e]] − terms[minus[e]], where a place past the end stands for 0."""

    plus: Tensor
    minus: Tensor
    matrix: Tensor  # the same map, as a sparse matrix

    def of(self, terms: Tensor) -> Tensor:
        padded = F.pad(terms, (0, 1))
        return padded.index_select(0, self.plus) - padded.index_select(0, self.minus)


def _gaps(
    terms: Tensor, firm: Tensor | None, present: Tensor, bound: float, table: _Differences
) -> Constraint:
    present = F.pad(present, (0, 1), value=True)
    constraint = Constraint(
        table.of(terms) - bound,
        measured=None if firm is None else table.of(firm) - bound,
        observed=present.index_select(0, table.plus) & present.index_select(0, table.minus),
    )
    constraint._factors = table.matrix, terms
    return constraint


@lru_cache
def _pairs(k: int, strata: int, device: torch.device) -> _Differences:
    places = np.arange(strata * k).reshape(strata, k)
    first, second = np.nonzero(~np.eye(k, dtype=bool))
    return _differences(places[:, first], places[:, second], places.size, device)


@lru_cache
def _two_sided(k: int, strata: int, device: torch.device) -> _Differences:
    places = np.arange(strata * k).reshape(strata, k)
    zeros = np.full_like(places, places.size)
    return _differences(np.hstack([places, zeros]), np.hstack([zeros, places]), places.size, device)


def _differences(plus: Indices, minus: Indices, count: int, device: torch.device) -> _Differences:
    columns = np.stack([plus.ravel(), minus.ravel()])
    sides, rows = np.nonzero(columns < count)
    with torch.inference_mode(False):
        matrix = torch.sparse_coo_tensor(
            torch.tensor(np.stack([rows, columns[sides, rows]])),
            torch.tensor(1.0 - 2 * sides),
            (plus.size, count),
            check_invariants=True,
        )
        first, second = torch.tensor(columns, device=device)
        return _Differences(first, second, matrix)


def _totals(
    soft: Tensor, firm: Tensor | None, cells: Tensor, count: int, process_group: ProcessGroup
) -> tuple[Tensor, Tensor | None, Tensor]:
    """Each cell's sums and size, over all processes."""
    zeros = soft.new_zeros(count)
    sums = zeros.index_add(0, cells, soft)
    firm_sums = zeros if firm is None else zeros.index_add(0, cells, firm)
    sizes = zeros.index_add(0, cells, torch.ones_like(soft))
    replicas = Replicas(process_group)
    if replicas.count > 1:
        total, firm_sums, sizes = replicas.sum_(torch.stack([sums.detach(), firm_sums, sizes]))
        # Gradients are averaged over the processes, so each one's own part counts that many times.
        sums = total + replicas.count * (sums - sums.detach())
    return sums, None if firm is None else firm_sums, sizes


def _checked(numbers: Tensor, groups: Tensor, bound: float, k: int) -> tuple[Tensor, Tensor]:
    if not 0 <= bound < math.inf or k < 1:
        raise ValueError(f"Need bound >= 0 and num_groups >= 1, but got {bound} and {k}.")
    groups = _column(groups, "groups", len(groups))
    numbers = _column(numbers, "logits or losses (use reduction='none')", len(groups))
    if groups.is_floating_point():
        raise TypeError("groups must be integers from 0 to num_groups - 1. Use groups.long().")
    advice = f"groups must lie in 0 to {k - 1}. Renumber them, or raise num_groups."
    cells = _in_range(groups.long(), k, advice)
    return numbers.to(torch.promote_types(numbers.dtype, torch.float32)), cells


def _in_range(ids: Tensor, count: int, message: str) -> Tensor:
    """Lets torch's indexing check, as reading the result back would make a GPU wait."""
    try:
        return torch.arange(count, device=ids.device).index_select(0, ids)
    except (IndexError, RuntimeError):
        raise ValueError(message) from None


def _column(tensor: Tensor, what: str, length: int) -> Tensor:
    if tensor.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"{what} must hold one number for each of the {length} samples, but the shape is "
            f"{tuple(tensor.shape)}."
        )
    return tensor if tensor.dim() == 1 else tensor[:, 0]
