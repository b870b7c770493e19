"""The user's limits, as one constraint for each measure, with an entry for each side."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from torch_fl._core.constraints.layout import Block, layout_of
from torch_fl._core.types import Array, Mask

Key = str | Callable[..., Any]
BUILT_IN = ("length", "kl", "entropy")


class OneSidedLimit(NamedTuple):
    measure: int  # its place among the keys
    sign: int  # 1 for a ceiling
    limit: float


class Limits:
    def __init__(self, at_most: Mapping[Key, float], at_least: Mapping[Key, float]) -> None:
        for kind, given in (("at_most", at_most), ("at_least", at_least)):
            _check(kind, given)
        self.keys: list[Key] = list({**at_most, **at_least})
        self.functions = [key for key in self.keys if callable(key)]
        self.names = _distinct([_name(key) for key in self.keys])
        sides: list[OneSidedLimit] = []
        blocks = []
        for k, (key, name) in enumerate(zip(self.keys, self.names, strict=True)):
            if at_least.get(key, -math.inf) > at_most.get(key, math.inf):
                raise ValueError(f"at_least is over at_most for {name!r}. Swap them.")
            pairs = (1, at_most), (-1, at_least)
            own = [
                OneSidedLimit(k, sign, float(given[key])) for sign, given in pairs if key in given
            ]
            blocks.append(Block(name, () if len(own) == 1 else (2,), False, len(own), None))
            sides += own
        self.sides, self.layout = sides, layout_of(tuple(blocks))
        self._measures = np.array([side.measure for side in sides], np.intp)
        self._signs = np.array([side.sign for side in sides])

    def name_of(self, key: Key) -> str:
        return self.names[self.keys.index(key)]

    def limit_of(self, key: Key, sign: float) -> float:
        """The floor if `sign` is negative and else the ceiling, or the only one that there is."""
        own = [side.limit for side in self.sides if self.keys[side.measure] == key]
        return own[0 if sign >= 0 else -1]

    def excesses(self, means: Array) -> Array:
        """Of each entry, from each measure's mean."""
        return self._signs * (means[self._measures] - [side.limit for side in self.sides])

    def violation(self, means: Array) -> float:
        """The largest among the means that are not NaN, as a share of its limit."""
        limits = np.abs([side.limit for side in self.sides])
        excesses = self.excesses(means)
        # TRL holds a measure's values in float32, which may round one that is at its limit.
        is_outside = excesses > np.finfo(np.float32).eps / 2 * limits
        shares = excesses / np.where(limits > 0, limits, 1)
        return float(shares[is_outside].max(initial=0))

    def by_measure(self, weights: Array | Mask) -> Array:
        """The entries' weights, as one for each measure that is positive where it is to fall."""
        return np.bincount(self._measures, weights * self._signs, len(self.keys)).astype(float)


def _check(kind: str, given: Any) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(f'{kind} must be a dict, such as {{"length": 200}}, not {given!r}.')
    for key, limit in given.items():
        if isinstance(key, nn.Module) or not (callable(key) or key in BUILT_IN):
            raise ValueError(
                f"{kind} has the key {key!r}. Use a function with the signature of a reward "
                f"function, or one of {BUILT_IN}."
            )
        if not (isinstance(limit, Real) and math.isfinite(limit)):
            raise ValueError(f"The limit on {_name(key)!r} is {limit!r}. Give a finite number.")


def _name(key: Key) -> str:
    if isinstance(key, str):
        return key
    inner = getattr(key, "func", key)  # of a partial
    return getattr(inner, "__name__", type(inner).__name__).strip("<>")


def _distinct(names: list[str]) -> list[str]:
    """Two lambdas or two partials share a name, so later ones are numbered."""
    counts = [names[:k].count(name) for k, name in enumerate(names)]
    return [f"{name}_{n + 1}" if n else name for name, n in zip(names, counts, strict=True)]
