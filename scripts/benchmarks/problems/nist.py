"""NIST's 27 certified problems of nonlinear regression (StRD), from a folder of its .dat files.

A model takes `numpy` or `torch` as its first argument, so that each solver gets its own arrays.
"""

import re
from collections.abc import Callable
from math import pi
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


def _ratio(m: Any, b: Any, x: Any) -> Any:
    powers = x[:, None] ** m.arange(len(b) // 2 + 1)
    return powers @ b[: powers.shape[1]] / (1 + powers[:, 1:] @ b[powers.shape[1] :])


def _cycles(m: Any, b: Any, x: Any) -> Any:
    angles = 2 * pi * m.stack([x / 12, x / b[3], x / b[6]], 1)
    return b[0] + m.cos(angles) @ b[1::3] + m.sin(angles) @ b[2::3]


def _peaks(m: Any, b: Any, x: Any) -> Any:
    return b[0] * m.exp(-b[1] * x) + m.exp(-(((x[:, None] - b[3::3]) / b[4::3]) ** 2)) @ b[2::3]


MODELS: dict[str, Callable[..., Any]] = {
    "Bennett": lambda m, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda m, b, x: b[0] * (1 - m.exp(-b[1] * x)),
    "Chwirut": lambda m, b, x: m.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda m, b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle": lambda m, b, x: b[0] / b[1] * m.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _peaks,
    "Hahn": _ratio,
    "Kirby": _ratio,
    "Lanczos": lambda m, b, x: m.exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda m, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda m, b, x: b[0] * m.exp(b[1] / (x + b[2])),
    "MGH17": lambda m, b, x: b[0] + m.exp(-x[:, None] * b[3:]) @ b[1:3],
    "Misra1a": lambda m, b, x: b[0] * (1 - m.exp(-b[1] * x)),
    "Misra1b": lambda m, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda m, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda m, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda m, b, x, z: b[0] - b[1] * x * m.exp(-b[2] * z),
    "Rat42": lambda m, b, x: b[0] / (1 + m.exp(b[1] - b[2] * x)),
    "Rat43": lambda m, b, x: b[0] / (1 + m.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman": lambda m, b, x: b[0] - b[1] * x - m.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _ratio,
}


class Problem(NamedTuple):
    name: str
    table: np.ndarray  # the readings, and then each input
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray

    def residuals(self, m: Any, units: np.ndarray) -> Callable[[Any], Any]:
        model = next(model for name, model in MODELS.items() if self.name.startswith(name))
        units, y, *inputs = map(m.asarray, (units, *self.table))
        return lambda b: model(m, b * units, *inputs) - y


def load(path: Path) -> Problem:
    text = path.read_text()
    numbers = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)", text, re.MULTILINE)).T.copy()
    table = np.loadtxt(text.split("Data:")[-1].splitlines()[1:]).T.copy()
    table[0] = np.log(table[0]) if path.stem == "Nelson" else table[0]
    return Problem(path.stem, table, numbers[:2], *numbers[2:])


def digits(found: np.ndarray, certified: np.ndarray) -> float:
    """Of the worst entry. NIST gives eleven."""
    return abs(np.log10(np.nan_to_num(np.abs(found / certified - 1), nan=1).clip(1e-11, 1).max()))
