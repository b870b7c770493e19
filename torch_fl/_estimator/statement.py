"""The estimator's `constraint` and `bound`, as a function of a batch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

from torch import Tensor

from .._fairness import shares
from .._fairness.bound import Bound
from .._fairness.mean import level_bound
from .._fairness.statements import Gap, Ratio
from .._fairness.tally import tallied
from .data import Data

_KINDS = ("gap", "ratio", "floor", "ceiling")
_RATES = get_args(shares.Rate)
_CONSTRAINTS: dict[str, tuple[Any, str]] = {
    "demographic_parity": (("positive_rate",), "gap"),
    "equal_opportunity": (("recall",), "gap"),
    "equalized_odds": (("recall", "false_positive_rate"), "gap"),
    **{f"{rate}_{kind}": ((rate,), kind) for rate in _RATES for kind in _KINDS},
}


def check_statement(constraint: Any, bound: float) -> None:
    if not isinstance(constraint, str) or constraint not in _CONSTRAINTS:
        raise ValueError(
            f"constraint must be one of {list(_CONSTRAINTS)[:3]}, or one of the rates {_RATES} "
            f"joined to one of {_KINDS}, as in 'recall_floor'. It is {constraint!r}."
        )
    if _CONSTRAINTS[constraint][1] == "ratio" and not bound:
        raise ValueError("A ratio needs a bound above 0, such as 0.8.")


@dataclass
class Statement:
    constraint: str
    bound: float
    data: Data
    is_flipped: bool  # whether the first of two classes is the positive one

    def __post_init__(self) -> None:
        groups, kind = self.data.groups, _CONSTRAINTS[self.constraint][1]
        if groups and len(groups.names) < 2 and kind in ("gap", "ratio"):
            raise ValueError(
                f"sensitive_features has only the group {groups.names[0]!r}, and a {kind} needs "
                "two. Under cross-validation, shuffle the folds or stratify them by group."
            )

    @cached_property
    def _is_weighted(self) -> bool:
        return bool((self.data.weights != 1).any())

    def __call__(self, logits: Tensor, rows: Tensor) -> Bound:
        (rates, kind), data = _CONSTRAINTS[self.constraint], self.data
        assert data.groups is not None
        labels = data.labels[rows]
        logits, labels = (-logits, 1 - labels) if self.is_flipped else (logits, labels)
        tally = tallied(
            shares.of_rates(rates, logits, labels, probabilities=False),
            data.groups.ids[rows],
            group_names=data.groups.names,
            strata=data.strata and data.strata.ids[rows],
            strata_names=data.strata and data.strata.names,
            sample_weight=data.weights[rows] if self._is_weighted else None,
            process_group=False,
        )
        if kind == "gap":
            return Bound(Gap(self.bound, pairwise=True), tally)
        if kind == "ratio":
            return Bound(Ratio(self.bound), tally)
        return level_bound(tally, *((self.bound, None) if kind == "floor" else (None, self.bound)))
