"""One statement about one batch, as a constraint that knows its entries' names."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch

from torch_fl._core.constraints.constraint import Constraint
from torch_fl._core.constraints.limits import check_entry_count
from torch_fl._core.devices import CPU
from torch_fl._core.modes import AUDITING

from .names import EntryNames
from .statements import Statement
from .tables import Table
from .tally import Tally


class Bound(Constraint):
    def __init__(self, statement: Statement, tally: Tally) -> None:
        check_entry_count(statement.entry_count(len(tally.shares.titles), len(tally.groups.names)))
        self._statement = statement
        self._tally = tally
        self._unstated = tally.shares.unstated
        self.soft = tally.soft
        self._is_computed = False
        # `check` pools the samples itself, and seldom asks for one batch's entries.
        if torch.is_grad_enabled() or torch.compiler.is_compiling() or not AUDITING.get():
            self._compute()

    def __getattr__(self, name: str) -> Any:
        if vars(self).get("_is_computed", True) or name.startswith("__"):
            raise AttributeError(name)
        assigned = dict(vars(self))
        self._compute()
        vars(self).update(assigned, _is_computed=True)
        return getattr(self, name)

    def _check_type(self, name: str) -> None:
        """Its value is a tensor, and may not be computed yet."""

    def _compute(self) -> None:
        statement = self._statement
        sums = self._tally.sums()
        terms = statement.terms(sums)
        versions, rows, _ = terms.shape
        table = self._table(terms.device)
        copies = rows // sums.samples.shape[1]  # a floor and a ceiling each have their rows
        counts = torch.cat([sums.samples.detach()[0, :, :-1]] * copies)
        smooth, *hard = [terms.flatten()] if versions == 1 else terms.flatten(1).unbind()
        super().__init__(
            table.of(smooth) - statement.offset,
            measured=table.of(hard[0].detach()) - statement.offset if hard else None,
            observed=torch.logical_and(*table.sides(counts.flatten() > 0, True)),
            soft=self.soft,
        )
        self._factors = None if table.matrix is None else (table.matrix, smooth)
        self._is_computed = True

    def _table(self, device: torch.device) -> Table:
        rows = self._statement.row_count(len(self._tally.shares.titles))
        return self._statement.table(rows, len(self.groups), device)

    @property
    def groups(self) -> Sequence[Hashable]:
        return self._tally.groups.names

    @property
    def names(self) -> list[str]:
        """What each entry says, in the order of the values and the multipliers."""
        return list(self.lazy_names())

    def lazy_names(self) -> EntryNames:
        titles = self._tally.shares.titles
        places = self._table(CPU).places
        term_count = self._statement.row_count(len(titles)) * len(self.groups)
        return EntryNames(self._statement, titles, self.groups, places, term_count)

    def _labeller(self) -> list[str]:
        return self.names
