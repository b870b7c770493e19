"""The names of a bound's entries."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from torch_fl._core.types import Indices

from .statements import Statement


@dataclass
class EntryNames(Sequence[str]):
    """Each name is made when it is asked for, as a table shows few of a million."""

    statement: Statement
    titles: list[str]  # of the quantities
    groups: Sequence[Hashable]
    places: Indices  # of the term that each entry adds, and of the one that it subtracts
    term_count: int  # a place past the terms stands for no group

    def __len__(self) -> int:
        return self.places.shape[1]

    def __getitem__(self, entry: Any) -> Any:
        added, subtracted = self.places[:, entry].tolist()
        row = min(added, subtracted) // len(self.groups)
        title = self.titles[row % len(self.titles)]
        return self.statement.describe(title, row, self._group(added), self._group(subtracted))

    def __reduce__(self) -> tuple[Any, ...]:
        """A saved verdict holds plain text."""
        return list, (list(self),)

    def _group(self, place: int) -> str | None:
        if place >= self.term_count:
            return None
        name = self.groups[place % len(self.groups)]
        return f"group {name}" if isinstance(name, int) else str(name)
