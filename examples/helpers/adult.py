"""UCI Adult as tensors, or as a data frame. The data's credit is in examples/data/README.md."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

GROUPS = ["non-white women", "white women", "non-white men", "white men"]

_FOLDER = Path(__file__).parents[1] / "data"
_COLUMNS = [
    "age",
    "workclass",
    "fnlwgt",  # a sampling weight, and so no feature
    "education",
    "schooling",
    "marriage",
    "occupation",
    "relationship",
    "race",
    "sex",
    "gain",
    "loss",
    "hours",
    "country",
    "income",
]
_NUMBERS = ["age", "schooling", "gain", "loss", "hours"]
_CATEGORIES = [
    "workclass",
    "education",
    "marriage",
    "occupation",
    "relationship",
    "race",
    "sex",
    "country",
]


class Split(NamedTuple):
    """Some people of the census, one in each row. A batch is a `Split` too."""

    x: Tensor  # standardized numbers, then one-hot categories
    y: Tensor  # 1 for an income above 50K
    group: Tensor  # index into GROUPS
    age_band: Tensor  # 0: up to 30, 1: up to 45, 2: older

    def select(self, rows: Tensor) -> "Split":
        """Return the people in the given rows."""
        return Split(self.x[rows], self.y[rows], self.group[rows], self.age_band[rows])


def load(dtype: torch.dtype = torch.float32) -> tuple[Split, Split]:
    """Return the training and the test split, both encoded by the training statistics."""
    train = _read("adult.data.gz")
    test = _read("adult.test.gz")
    return _encode(train, train, dtype), _encode(test, train, dtype)


def frame() -> tuple[Any, np.ndarray]:
    """Return the training split as a pandas data frame, and whether each income is above 50K."""
    import pandas as pd  # here, so that the other examples run without it

    table = _read("adult.data.gz")
    people = pd.DataFrame(table, columns=_COLUMNS)
    people = people.drop(columns=["fnlwgt", "income"])
    people = people.astype(dict.fromkeys(_NUMBERS, int))
    return people, _column(table, "income") == ">50K"


def _read(name: str) -> np.ndarray:
    """Return a file's cells as strings, with a row for each person."""
    table = np.loadtxt(_FOLDER / name, dtype="U28", delimiter=",", comments="|")
    return np.char.strip(table, " .")  # the test file ends each line with a full stop


def _column(table: np.ndarray, name: str) -> np.ndarray:
    return table[:, _COLUMNS.index(name)]


def _encode(table: np.ndarray, train: np.ndarray, dtype: torch.dtype) -> Split:
    is_high_earner = _column(table, "income") == ">50K"
    is_male = _column(table, "sex") == "Male"
    is_white = _column(table, "race") == "White"
    age = _column(table, "age").astype(int)
    return Split(
        x=torch.tensor(_features(table, train), dtype=dtype),
        y=torch.tensor(is_high_earner, dtype=dtype),
        group=torch.tensor(2 * is_male + is_white),
        age_band=torch.tensor(np.digitize(age, [30, 45], right=True)),
    )


def _features(table: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Encode `table` by the means, deviations and categories that `train` has."""
    number_columns = [_COLUMNS.index(name) for name in _NUMBERS]
    numbers = table[:, number_columns].astype(float)
    train_numbers = train[:, number_columns].astype(float)
    standardized = (numbers - train_numbers.mean(0)) / train_numbers.std(0)

    one_hot = []
    for name in _CATEGORIES:
        categories = np.unique(_column(train, name))
        one_hot.append(_column(table, name)[:, None] == categories)
    return np.hstack([standardized, *one_hot])
