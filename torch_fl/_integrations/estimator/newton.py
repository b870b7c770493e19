"""Logistic regression under a bound on its decisions, by Newton's steps on all the rows."""

from collections.abc import Callable, Iterable, Iterator

from torch_fl._core.types import Array

from .iterate import Iterate
from .logistic import Logistic
from .reweighting import reweighting
from .steps import descending, settling
from .windows import Window

MOST_WEIGHTS = 2000  # past these, the Hessian is too dear

_ROUNDS = 4  # if none ends inside
_WIDTH = 2.5  # of the kernel. A narrower one meets the bound by moving single rows, so it overfits
_INWARD = 2e-3
# Reweighting is slower, so a large model takes it only if the bound has cost much.
_FEW_WEIGHTS = 50
_COSTLY = 0.2  # of the plain fit's lead over a constant

Method = Callable[[Iterate, float], Iterator[Iterate]]


def fitted(problem: Logistic, windows: list[Window], start: Array) -> Array:
    """Return the most accurate weights found that meet the bound, or else the last ones tried.

    Args:
        start: the plain fit, which is kept if it meets the bound.
    """
    plain = Iterate(problem, windows, start)
    if plain.holds:
        return start
    affordable = plain.error + _COSTLY * (problem.error_of_a_constant() - plain.error)
    search = _Search(plain)
    search.run(descending)
    if search.best is None or search.best.error > affordable or start.size <= _FEW_WEIGHTS:
        search.restart()
        search.run(reweighting)
        search.run(descending)
    for attempt in range(1, _ROUNDS):
        if search.best is None:
            search.run(descending, sharpness=2**attempt)
    return (search.best or search.here).weights


class _Search:
    """It remembers the most accurate iterate that has met the bound."""

    def __init__(self, plain: Iterate) -> None:
        self._plain = plain
        self.best: Iterate | None = None
        self.restart()

    def restart(self) -> None:
        self.here = self._plain
        for window, margins in zip(self.here.windows, self.here.margins, strict=True):
            window.centre(margins)

    def run(self, method: Method, sharpness: float = 1) -> None:
        """Go near the bound by `method`, and then inside."""
        self._follow(method(self.here, _WIDTH / sharpness))
        self._follow(settling(self.here, _WIDTH / sharpness, _INWARD * sharpness))

    def _follow(self, iterates: Iterable[Iterate]) -> None:
        for iterate in iterates:
            self.here = iterate
            if iterate.holds and (self.best is None or iterate.error < self.best.error):
                self.best = iterate
