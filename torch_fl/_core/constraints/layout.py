"""Where each named constraint sits in the one vector of values, and among the Jacobian's rows."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..types import Array, Indices, Mask, NonFiniteError


class Block(NamedTuple):
    name: str
    shape: tuple[int, ...]
    equality: bool
    rows: int
    matrix: bytes | None  # of `Constraint.linear`; bytes, so that blocks hash and compare

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Layout:
    """Blocks in order. Get one from `layout_of`, which reuses what is derived here."""

    def __init__(self, blocks: tuple[Block, ...]) -> None:
        self.blocks = blocks
        self.names = [block.name for block in blocks]
        self.entries = _slices([block.size for block in blocks])
        self.rows = _slices([block.rows for block in blocks])
        self.size = sum(block.size for block in blocks)
        self.row_count = sum(block.rows for block in blocks)
        self.equality: Mask = np.repeat(
            [block.equality for block in blocks], [block.size for block in blocks]
        ).astype(bool)

    @cached_property
    def mix(self) -> Array | None:
        """The matrix that turns rows into the Jacobian, or None where it is the identity."""
        if all(block.matrix is None for block in self.blocks):
            return None
        parts = [
            np.eye(b.size) if b.matrix is None else np.frombuffer(b.matrix).reshape(b.size, b.rows)
            for b in self.blocks
        ]
        return block_diag(*parts)

    def to_rows(self, weights: Array) -> Array:
        return weights if self.mix is None else weights @ self.mix

    def violations(self, values: Array) -> Array:
        return np.where(self.equality, np.abs(values), np.maximum(values, 0))

    def project(self, multipliers: Array) -> Array:
        return np.where(self.equality, multipliers, np.maximum(multipliers, 0))

    def describe(self, entries: Mask) -> str:
        """Name the constraints that hold any of the marked entries."""
        hit = [n for n, at in zip(self.names, self.entries, strict=True) if entries[at].any()]
        return describe(hit)

    def union(self, other: Layout) -> Layout:
        blocks = {block.name: block for block in self.blocks}
        for block in other.blocks:
            if blocks.setdefault(block.name, block) != block:
                raise ValueError(
                    f"Constraint {block.name!r} changed its shape, kind or matrix between two "
                    "backward calls of one step. Keep them fixed, or use another name."
                )
        return layout_of(tuple(blocks.values()))

    def locate(self, part: Layout) -> tuple[Indices, Indices]:
        """The positions here of the entries and of the rows of `part`."""
        place_of = {name: place for place, name in enumerate(self.names)}
        places = [place_of[name] for name in part.names]
        entries, rows = (
            np.array([i for at in places for i in range(spans[at].start, spans[at].stop)], np.intp)
            for spans in (self.entries, self.rows)
        )
        return entries, rows


def describe(names: list[str]) -> str:
    return f"constraint{'s' * (len(names) != 1)} " + ", ".join(map(repr, names))


def gradient_fault(names: list[str]) -> NonFiniteError:
    return NonFiniteError("the gradient of the loss" + f" or of {describe(names)}" * bool(names))


@lru_cache(maxsize=16)
def layout_of(blocks: tuple[Block, ...]) -> Layout:
    return Layout(blocks)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
