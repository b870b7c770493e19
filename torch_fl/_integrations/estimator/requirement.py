"""The estimator's `constraint` and `bound`, as a function of a batch."""

from functools import cached_property
from typing import Any, get_args

from torch import Tensor

from torch_fl._bounds import shares
from torch_fl._bounds.bound import Bound
from torch_fl._bounds.mean import level_bound
from torch_fl._bounds.statements import Gap, Ratio
from torch_fl._bounds.tally import tallied

from .data import Data

COMPARISONS = ("gap", "ratio")
_KINDS = (*COMPARISONS, "floor", "ceiling")
_DEFAULT_BOUNDS = {"gap": 0.05, "ratio": 0.8}
_RATES = get_args(shares.Rate)
_RATES_OF_DECISIONS = {"positive_rate", "recall", "false_positive_rate"}
_CONSTRAINTS: dict[str, tuple[Any, str]] = {
    "demographic_parity": (("positive_rate",), "gap"),
    "equal_opportunity": (("recall",), "gap"),
    "equalized_odds": (("recall", "false_positive_rate"), "gap"),
    **{f"{rate}_{kind}": ((rate,), kind) for rate in _RATES for kind in _KINDS},
}


def check_requirement(constraint: Any, bound: float | None) -> None:
    if not isinstance(constraint, str) or constraint not in _CONSTRAINTS:
        raise ValueError(
            f"constraint must be one of {list(_CONSTRAINTS)[:3]}, or one of the rates {_RATES} "
            f"joined to one of {_KINDS}, as in 'recall_floor'. It is {constraint!r}."
        )
    _, kind = _CONSTRAINTS[constraint]
    if bound is None and kind not in _DEFAULT_BOUNDS:
        raise ValueError(f"A {kind} has no default. Pass bound=, a rate from 0 to 1.")
    if kind == "ratio" and bound == 0:
        raise ValueError("A ratio needs a bound above 0, such as 0.8.")


class Requirement:
    """A bound on the rates of the groups in `data`.

    Args:
        is_flipped: whether the first of two classes is the positive one.
    """

    def __init__(self, constraint: str, bound: float | None, data: Data, is_flipped: bool) -> None:
        assert data.groups is not None
        self.constraint = constraint
        self.rates, self.kind = _CONSTRAINTS[constraint]
        self.bound = _DEFAULT_BOUNDS[self.kind] if bound is None else bound
        self.data = data
        self.is_flipped = is_flipped
        if self.compares and len(data.groups.names) < 2:
            raise ValueError(
                f"sensitive_features has only the group {data.groups.names[0]!r}, and a "
                f"{self.kind} needs two. Under cross-validation, shuffle the folds or stratify "
                "them by group."
            )

    @property
    def compares(self) -> bool:
        return self.kind in COMPARISONS

    @property
    def is_met_by_a_constant(self) -> bool:
        return self.compares and set(self.rates) <= _RATES_OF_DECISIONS

    @cached_property
    def _is_weighted(self) -> bool:
        return bool((self.data.weights != 1).any())

    def __call__(self, logits: Tensor, rows: Tensor) -> Bound:
        data = self.data
        assert data.groups is not None
        labels = data.labels[rows]
        if self.is_flipped:
            logits = -logits
            labels = 1 - labels
        tally = tallied(
            shares.of_rates(self.rates, logits, labels, probabilities=False),
            data.groups.ids[rows],
            group_names=data.groups.names,
            strata=data.strata and data.strata.ids[rows],
            strata_names=data.strata and data.strata.names,
            sample_weight=data.weights[rows] if self._is_weighted else None,
            process_group=False,
        )
        if self.kind == "gap":
            return Bound(Gap(self.bound, pairwise=True), tally)
        if self.kind == "ratio":
            return Bound(Ratio(self.bound), tally)
        if self.kind == "floor":
            return level_bound(tally, self.bound, None)
        return level_bound(tally, None, self.bound)
