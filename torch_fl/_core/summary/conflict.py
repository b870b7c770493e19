"""Tells which bounds stand in each other's way, and what each one attains."""

from collections.abc import Mapping

import numpy as np

from ..types import Mask
from .finding import Finding, hard_ones
from .table import one_line

_RIVAL = 0.1  # of the largest force on a violated entry
_LISTED = 4  # entries of each constraint
_MOST = 15  # of all of them


def parties(findings: Mapping[str, Finding]) -> dict[str, Mask]:
    """The violated entries, and then those that pull about as hard, or unusually hard.

    Bounds that conflict push each other's multipliers up, even one that stays met.
    """
    hard = hard_ones(findings)
    broken = {name: own.violated for name, own in hard.items() if own.violation()}
    top = max((np.max(hard[name].force * marks) for name, marks in broken.items()), default=0)
    least = min(_RIVAL * top, 1) or np.inf
    rivals = {name: np.asarray(own.force > least) for name, own in hard.items()}
    each = {name: broken.get(name, False) | rivals[name] for name in broken | rivals}
    return {name: marks for name, marks in each.items() if marks.any()}


def attained(findings: Mapping[str, Finding]) -> str:
    texts = []
    for name, marks in parties(findings).items():
        own = findings[name]
        places = [at for at in own.worst(len(marks)) if marks[at]]
        texts += [f"{own.label(name, at)} {_standing(own, at)}" for at in places[:_LISTED]]
        texts += [f"and {len(places) - _LISTED:,} more of {one_line(name)}"] * (
            len(places) > _LISTED
        )
    if len(texts) > _MOST:
        return "; ".join([*texts[:_MOST], "and others"])
    return "; ".join(texts)


def _standing(own: Finding, at: int) -> str:
    if own.violated[at]:
        return f"is outside by {own.excess[at]:.3g}"
    return f"pulls hard to stay at {own.mean[at]:+.2g}"
