"""One statement about one batch, as a constraint that knows its entries' names and noise."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri

from .._constraints.constraint import Constraint
from .._constraints.limits import MOST_MARGINS, check_entry_count
from .._modes import AUDITING
from .._types import Array, Mask, to_host
from .names import EntryNames
from .statements import Level, Statement
from .tally import Sums, Tally


class Margins(NamedTuple):
    """A number for each entry."""

    needed: Array
    room: Array  # the largest that a model with as many positives could meet
    is_hopeless: Mask  # whether no model at all has room for what it would need
    samples: Array  # in its smaller group
    group: Array  # that group's place


class Bound(Constraint):
    def __init__(self, statement: Statement, tally: Tally) -> None:
        check_entry_count(statement.entry_count(len(tally.shares.titles), len(tally.groups.names)))
        self._statement = statement
        self._tally = tally
        self._unstated = tally.shares.unstated
        self.soft = tally.soft
        # `check` pools the samples itself, and seldom asks for one batch's entries.
        if torch.is_grad_enabled() or torch.compiler.is_compiling() or not AUDITING.get():
            self._compute()

    def __getattr__(self, name: str) -> Any:
        if "_tally" not in vars(self) or "_table" in vars(self) or name.startswith("__"):
            raise AttributeError(name)
        assigned = dict(vars(self))
        self._compute()
        vars(self).update(assigned)
        return getattr(self, name)

    def _check_type(self, name: str) -> None:
        """Its value is a tensor, and may not be computed yet."""

    def _compute(self) -> None:
        statement, sums = self._statement, self._tally.sums()
        terms = statement.terms(sums)
        versions, rows, k = terms.shape
        self._table = table = statement.table(rows, k, terms.device)
        self._counts = torch.cat(
            [sums.samples.detach()[0, :, :-1]] * (rows // sums.samples.shape[1])
        )
        smooth, *firm = [terms.flatten()] if versions == 1 else terms.flatten(1).unbind()
        super().__init__(
            table.of(smooth) - statement.offset,
            measured=table.of(firm[0].detach()) - statement.offset if firm else None,
            observed=torch.logical_and(*table.sides(self._counts.flatten() > 0, True)),
            soft=self.soft,
        )
        self._factors = None if table.matrix is None else (table.matrix, smooth)

    @property
    def groups(self) -> Sequence[Hashable]:
        return self._tally.groups.names

    @property
    def names(self) -> list[str]:
        """What each entry says, in the order of the values and the multipliers."""
        return list(self.lazy_names())

    def lazy_names(self) -> EntryNames:
        titles = self._tally.shares.titles
        places = self._table.places
        return EntryNames(self._statement, titles, self.groups, places, self._counts.numel())

    def _labeller(self) -> list[str]:
        return self.names

    def margins(self, confidence: float) -> Margins:
        """By how much each entry must hold on these samples, for all to hold on new ones."""
        tally, table, counts = self._tally, self._table, self._counts
        if counts.numel() > MOST_MARGINS:
            raise ValueError(
                f"This bound has {counts.numel():,} rates of groups, and the most for HeldOut is "
                f"{MOST_MARGINS:,}. Merge groups, or take the margin from enforce(confidence=)."
            )
        risk = (1 - confidence) / max(len(table.plus), 1)
        places = torch.arange(counts.numel(), device=counts.device) % counts.shape[1]
        sizes = to_host(torch.stack(table.sides(counts.flatten(), math.inf)))
        groups = to_host(torch.stack(table.sides(places, 0))).astype(int)
        samples, group = sizes.min(0), np.choose(sizes.argmin(0), groups)
        # A rate of 0 in n samples shows no spread, and may still be this much.
        ends = tally.ends()
        weight, spans = self._sizes(is_rate=to_host(ends[1][:, 0]) == 1)
        rows = table.places.min(0) // counts.shape[1]
        span = spans[rows % len(spans)]
        least = weight * span * math.log(1 / risk) / np.maximum(samples, 1e-9)
        sums = tally.sums()
        all_positive = Sums(weight * sums.samples, weight * sums.samples, sums.samples)
        bests = (self._statement.best(each, *ends)[-1].flatten() for each in (sums, all_positive))
        room, widest = (to_host(self._statement.offset - table.of(best)) for best in bests)
        needed = np.hypot(ndtri(1 - risk) * np.sqrt(self._variances()), least)
        return Margins(needed, room, least >= widest, samples, group)

    def _variances(self) -> Array:
        """The delta method: the squared effects of counting each sample once more."""
        tally, table = self._tally, self._table
        with torch.enable_grad():
            copies = torch.ones_like(tally.shares.counted[:, 0, 0], requires_grad=True)
            terms = self._statement.terms(tally.sums(copies))[-1].flatten()
            rows = [torch.autograd.grad(term, copies, retain_graph=True)[0] for term in terms]
        effects = torch.stack([*rows, torch.zeros_like(copies)]) / tally.replicas.count
        with torch.autocast(effects.device.type, enabled=False):
            covariance = to_host(tally.replicas.sum_(effects @ effects.T))
        (first, second), factor = table.places, table.factor
        own = factor**2 * covariance[first, first] + covariance[second, second]
        return np.maximum(own - 2 * factor * covariance[first, second], 0)

    def _sizes(self, is_rate: Mask) -> tuple[float, Array]:
        """A sample's weight in the entries' units, and how far it may lie out in each quantity."""
        tally = self._tally
        shares = tally.shares.numerator.detach()[:, -1]
        weights = shares**0 if tally.weights is None else tally.weights[:, 0].expand_as(shares)
        moments = [shares**0, weights, shares, shares**2]
        count, weight, total, squares = to_host(tally.replicas.sum_(torch.stack(moments).sum(1)))
        count = np.maximum(count, 1)
        spread = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
        scale = weight[0] / count[0] if isinstance(self._statement, Level) else 1
        return float(scale), np.where(is_rate, 1, 2 * spread)
