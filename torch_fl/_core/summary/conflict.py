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
    broken = {name: finding.violated for name, finding in hard.items() if finding.violation()}
    top = max((np.max(hard[name].force * marks) for name, marks in broken.items()), default=0)
    least = min(_RIVAL * top, 1) or np.inf
    rivals = {name: np.asarray(finding.force > least) for name, finding in hard.items()}
    each = {name: broken.get(name, False) | rivals[name] for name in broken | rivals}
    return {name: marks for name, marks in each.items() if marks.any()}


def attained(findings: Mapping[str, Finding]) -> str:
    texts = []
    for name, marks in parties(findings).items():
        finding = findings[name]
        places = [at for at in finding.worst(len(marks)) if marks[at]]
        texts += [f"{finding.label(name, at)} {_standing(finding, at)}" for at in places[:_LISTED]]
        if len(places) > _LISTED:
            texts.append(f"and {len(places) - _LISTED:,} more of {one_line(name)}")
    if len(texts) > _MOST:
        return "; ".join([*texts[:_MOST], "and others"])
    return "; ".join(texts)


def _standing(finding: Finding, at: int) -> str:
    if finding.violated[at]:
        return f"is outside by {finding.excess[at]:.3g}"
    return f"pulls hard to stay at {finding.mean[at]:+.2g}"
