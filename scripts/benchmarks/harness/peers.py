"""The peers' settings, and the search for each task's best one."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from harness.trainers import Shipped, Trainer, with_alm, with_cooper, with_pbm, with_penalty

_RATES = [1e-4, 1e-3, 1e-2, 0.1, 1, 10, 100]
_PBM = [(0.1, 0.1), (0.9, 0.9), (0.99, 0.9)]
_FAMILIES: dict[str, tuple[Callable, list[tuple]]] = {
    "Cooper SGD": (with_cooper, [*product(_RATES)]),
    "Cooper nuPI": (partial(with_cooper, nupi=True), [*product(_RATES[:6])]),
    "ALM": (with_alm, [(1e-3, 1), (1e-2, 1), (0.1, 1), (1, 1), (0.1, 10), (1, 100)]),
    "PBM": (partial(with_pbm, moreau=False), _PBM),
    "Moreau PBM": (partial(with_pbm, moreau=True), _PBM),
    "penalty": (with_penalty, [*product([1, 100, 1e4])]),
}


class Setting(NamedTuple):
    family: str
    numbers: tuple[float, ...]

    @classmethod
    def named(cls, name: str) -> "Setting":
        family, numbers = re.split(r" (?=\d)", name, maxsplit=1)
        return cls(family, tuple(map(float, numbers.split(", "))))

    def __str__(self) -> str:
        return f"{self.family} " + ", ".join(f"{number:.10g}" for number in self.numbers)

    def neighbours(self) -> Iterator["Setting"]:
        """Each number ten times as large and as small, or for PBM's shares, their odds."""
        for k, factor in product(range(len(self.numbers)), (0.1, 10)):
            numbers = list(self.numbers)
            numbers[k] = (_next_share if "PBM" in self.family else np.multiply)(numbers[k], factor)
            yield self._replace(numbers=tuple(numbers))


def _next_share(share: float, factor: float) -> float:
    """On the ladder … 0.01, 0.1, 0.5, 0.9, 0.99 …"""
    rung = round(np.log10(factor * share / (1 - share)))
    return 0.5 if rung == 0 else 10.0**rung if rung < 0 else 1 - 10.0**-rung


FIRST_GRID = [str(Setting(family, n)) for family, (_, grid) in _FAMILIES.items() for n in grid]
LOW_RATES = [f"Cooper {law} {10.0**-k:g}" for law in ("SGD", "nuPI") for k in range(5, 9)]


def peer(name: str) -> Trainer:
    family, numbers = Setting.named(name)
    return lambda work: _FAMILIES[family][0](work, *numbers)


def search(
    run: Callable[[list[tuple[str, int]]], dict[tuple[str, int], Shipped]],
    grid: Sequence[str],
    seeds: Sequence[int],
    finalists: int = 4,
) -> tuple[str, dict[str, list[Shipped]]]:
    """The best setting, and each setting's runs: on the first seed, or for finalists on all.

    The grid grows until it has every neighbour of the best, which so never lies at an edge.
    """
    grid, runs = list(grid), {}
    while True:
        runs |= run([(name, seeds[0]) for name in grid])
        leaders = sorted(grid, key=lambda name: runs[name, seeds[0]][0])[:finalists]
        runs |= run([*product(leaders, seeds)])
        each = {name: [runs[name, s] for s in seeds if (name, s) in runs] for name in grid}
        complete = [name for name in grid if len(each[name]) == len(seeds)]
        best = min(complete, key=lambda name: np.median(each[name], 0)[0])
        if not (new := [n for n in map(str, Setting.named(best).neighbours()) if n not in grid]):
            return best, each
        grid += new
