"""An estimator's training data, as rows that torch can take."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._fairness.crossed import crossed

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
            raise ValueError(f"{what} has {len(ids)} rows, and X has {count}. Pass one for each.")
        if len(names) > _MOST_GROUPS:
            raise ValueError(
                f"{what} makes {len(names):,} groups, and the most is {_MOST_GROUPS}. Put numbers "
                "into bins, merge rare values, or pass fewer columns."
            )
        return cls(ids, names)


class Data(NamedTuple):
    x: Any  # an array or a CSR matrix
    labels: Tensor
    weights: Tensor
    groups: Partition | None
    strata: Partition | None


def features(x: Any, rows: Tensor) -> Tensor:
    """A sparse matrix stays sparse."""
    part = x[rows.numpy()]
    if not sparse.issparse(part):
        return torch.from_numpy(part)
    part = part.tocoo()
    places = torch.from_numpy(np.stack([part.row, part.col]))
    return torch.sparse_coo_tensor(places, part.data, part.shape, check_invariants=False)


def chunks(rows: Tensor) -> list[Tensor]:
    return list(rows.split(_CHUNK))


def moments(x: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean and variance."""
    shares = (weights / weights.sum()).numpy()
    mean = x.T @ shares
    variance = x.power(2).T @ shares - mean**2 if sparse.issparse(x) else shares @ (x - mean) ** 2
    return torch.from_numpy(mean), torch.from_numpy(variance).clamp(min=0)
