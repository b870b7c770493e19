"""An estimator's training data, as rows that torch can take."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from sklearn.utils import check_array
from torch import Tensor

from torch_fl._bounds.crossed import crossed
from torch_fl._core.torch_internals import sparse_matrix

_MOST_GROUPS = 100
_CHUNK = 8192  # rows


class Partition(NamedTuple):
    ids: Tensor
    names: list[str]

    @classmethod
    def of(cls, traits: Any, what: str, count: int) -> "Partition | None":
        if traits is None:
            return None
        ids, names = crossed(traits)
        if len(ids) != count:
            remedy = "Pass one for each."
            if isinstance(traits, Mapping):
                remedy = "Cross-validation cannot split a dict, so pass a data frame."
            raise ValueError(f"{what} has {len(ids)} rows, and X has {count}. {remedy}")
        if len(names) > _MOST_GROUPS:
            raise ValueError(
                f"{what} makes {len(names):,} groups, and the most is {_MOST_GROUPS}. Put numbers "
                "into bins, merge rare values, or pass fewer columns."
            )
        return cls(ids, names)


class Data(NamedTuple):
    x: Any  # an array or a CSR matrix, or what the user's estimator takes
    labels: Tensor  # places in `classes`
    classes: np.ndarray
    weights: Tensor  # of each row in the rates
    prices: Tensor  # of each row in the loss
    groups: Partition | None
    strata: Partition | None

    @property
    def outputs(self) -> int:
        """The number of logits."""
        return 1 if len(self.classes) == 2 else len(self.classes)


def features(x: Any, rows: Tensor) -> Tensor:
    """A sparse matrix stays sparse."""
    part = x[rows.numpy()]
    if not sparse.issparse(part):
        return torch.from_numpy(part)
    part = part.tocoo()
    return sparse_matrix(np.stack([part.row, part.col]), part.data, part.shape)


def chunks(rows: Tensor) -> list[Tensor]:
    return list(rows.split(_CHUNK))


def sample_weights(given: Any, count: int) -> Tensor:
    if given is None:
        given = 1
    if np.isscalar(given):
        given = np.full(count, given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,) or (weights < 0).any() or not weights.any():
        raise ValueError(
            f"sample_weight must hold {count} numbers that are not negative and not all zero. Its "
            f"shape is {weights.shape}. Groups go by name, as sensitive_features=."
        )
    return torch.tensor(weights)


def refuse_other_orders(columns: dict[str, Any]) -> None:
    """Refuse pandas objects that hold the same rows in different orders.

    scikit-learn pairs rows by their places and pandas by their labels, so either could be meant.
    """
    indexes = {}
    for name, column in columns.items():
        parts = column.items() if isinstance(column, Mapping) else [(None, column)]
        for key, part in parts:
            if hasattr(part, "iloc"):
                indexes[name if key is None else f"{name}[{key!r}]"] = part.index
    names = list(indexes)
    for at, name in enumerate(names):
        for earlier in names[:at]:
            if _is_reordered(indexes[name], indexes[earlier]):
                raise ValueError(
                    f"{name} has the index of {earlier} in another order. To pair their rows by "
                    f"label, pass {name}.loc[{earlier}.index]. To pair them by place, pass "
                    f"{name}.to_numpy()."
                )


def _is_reordered(index: Any, other: Any) -> bool:
    if len(index) != len(other) or index.equals(other):
        return False
    return bool(index.isin(other).all() and other.isin(index).all())
