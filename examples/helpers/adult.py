"""UCI Adult as tensors, or as a data frame. The data's credit is in examples/data/README.md."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

GROUPS = ["non-white women", "white women", "non-white men", "white men"]

_NUMBERS = [0, 4, 10, 11, 12]  # column 2, fnlwgt, is a sampling weight and is left out
_CATEGORIES = [1, 3, 5, 6, 7, 8, 9, 13]
_TITLES = """age workclass fnlwgt education schooling marriage occupation relationship race sex
gain loss hours country"""
_AGE, _RACE, _SEX, _INCOME = 0, 8, 9, 14


class Split(NamedTuple):
    x: Tensor  # standardized numbers, then one-hot categories
    y: Tensor  # 1 for an income above 50K
    group: Tensor  # index into GROUPS
    age_band: Tensor  # 0: up to 30, 1: up to 45, 2: older


def load(dtype: torch.dtype = torch.float32) -> tuple[Split, Split]:
    """Return the training and the test split, both encoded by the training statistics."""
    train, test = _read("adult.data.gz"), _read("adult.test.gz")
    return _encode(train, train, dtype), _encode(test, train, dtype)


def frame() -> tuple[Any, np.ndarray]:
    """The training split as a pandas data frame, and whether each income is above 50K."""
    import pandas as pd  # which the other examples do without

    table = _read("adult.data.gz")
    people = pd.DataFrame(table[:, :_INCOME], columns=_TITLES.split())
    people = people.astype(dict.fromkeys(people.columns[_NUMBERS], int))
    return people.drop(columns="fnlwgt"), table[:, _INCOME] == ">50K"


def _read(name: str) -> np.ndarray:
    path = Path(__file__).parents[1] / "data" / name
    return np.char.strip(np.loadtxt(path, dtype="U28", delimiter=",", comments="|"), " .")


def _encode(table: np.ndarray, train: np.ndarray, dtype: torch.dtype) -> Split:
    reference = train[:, _NUMBERS].astype(float)
    numbers = (table[:, _NUMBERS].astype(float) - reference.mean(0)) / reference.std(0)
    one_hot = [table[:, [column]] == np.unique(train[:, column]) for column in _CATEGORIES]
    return Split(
        x=torch.tensor(np.hstack([numbers, *one_hot]), dtype=dtype),
        y=torch.tensor(table[:, _INCOME] == ">50K", dtype=dtype),
        group=torch.tensor(2 * (table[:, _SEX] == "Male") + (table[:, _RACE] == "White")),
        age_band=torch.tensor(np.digitize(table[:, _AGE].astype(int), [30, 45], right=True)),
    )
