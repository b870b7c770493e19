"""Text in columns."""

import re
from collections.abc import Iterable, Sequence

_LISTED = 5  # names in one sentence
# Control characters, line and paragraph separators, and those that reorder or cannot be encoded.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def one_line(text: str) -> str:
    """Return a user's name for something, with escapes for whatever would act on a terminal."""
    return _UNSAFE.sub(lambda match: ascii(match.group())[1:-1], text)


def listed_names(names: Sequence[str]) -> str:
    text = ", ".join(map(one_line, names[:_LISTED]))
    return text if len(names) <= _LISTED else f"{text} and {len(names) - _LISTED:,} more"


def aligned(rows: Iterable[Sequence[str]]) -> list[str]:
    table = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
