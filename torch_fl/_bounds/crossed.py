"""`crossed`: one group for each combination of several traits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor


def crossed(traits: Any) -> tuple[Tensor, list[str]]:
    """Each sample's group, and the groups' names, with a group for each combination that occurs.

    Call it once on all the data. Then pass a batch's rows as `groups`, and the names as
    `group_names`.

    Args:
        traits: a column of any type, or several as a data frame, a dict or an array with a row
            for each sample.
    """
    columns = _columns(traits)
    if len({len(column) for column in columns.values()}) != 1:
        raise ValueError("Pass at least one trait, and give all traits the same number of rows.")
    codes, names = zip(*(_coded(*each) for each in columns.items()), strict=True)
    combinations, ids = np.unique(np.stack(codes, 1), axis=0, return_inverse=True)
    joined = [
        ", ".join(labels[code] for labels, code in zip(names, combination, strict=True))
        for combination in combinations
    ]
    if len(set(joined)) < len(joined):
        raise ValueError(f"Some of the groups {joined} read alike. Give each trait one type.")
    return torch.from_numpy(ids.reshape(-1)).long(), joined


def _columns(traits: Any) -> dict[Any, list[Any]]:
    """Return the columns by their titles, which are numbers where they have none."""
    if isinstance(traits, Mapping):
        return {title: _table(column).reshape(-1).tolist() for title, column in traits.items()}
    table = _table(traits)
    if table.ndim not in (1, 2):
        raise ValueError(f"traits must be a column or a table, but the shape is {table.shape}.")
    columns = [table.tolist()] if table.ndim == 1 else table.T.tolist()
    titles = list(getattr(traits, "columns", ()))
    is_titled = len(set(titles)) == len(columns)
    return dict(zip(titles if is_titled else range(len(columns)), columns, strict=True))


def _table(given: Any) -> np.ndarray:
    return np.asarray(given.tolist() if isinstance(given, Tensor) else given, dtype=object)


def _coded(title: Any, column: list[Any]) -> tuple[list[int], list[str]]:
    found = set(column)
    if any(map(_is_missing, found)):
        raise ValueError(f"Trait {title!r} has missing values. Give those a value of their own.")
    try:
        values = sorted(found)
    except TypeError:
        values = sorted(found, key=repr)
    places = {value: place for place, value in enumerate(values)}
    prefix = f"{title}=" if isinstance(title, str) else ""
    return [places[value] for value in column], [f"{prefix}{value}" for value in values]


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA
        return True
