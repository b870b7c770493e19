"""Reads the law's state as format 2 has it."""

from typing import Any

import numpy as np


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """Return a saved law in today's format. All that format 2 had measured carries over."""
    if "load" in saved:  # only later formats have this key
        return saved
    saved = dict(saved)
    objective_norm = saved.pop("objective_norm")
    mean_square = saved.pop("mean_square")
    saved["load"] = {
        "pull": objective_norm,
        "peak": objective_norm,
        "measured_at": saved.pop("objective_at"),
        "mean_square": mean_square,
        "recent": mean_square**0.5,
    }
    saved["strides"] = {}
    for kind in ("controllers", "samplers"):
        saved[kind] = {name: _upgraded_constraint(part) for name, part in saved[kind].items()}
    return saved


def _upgraded_constraint(saved: dict[str, Any]) -> dict[str, Any]:
    """Return one constraint's part, with 1 / ‖J‖ added and its unpaid change of λ dropped."""
    scales = saved["gauge"]
    inverse_norm = np.where(scales["unit"] > 0, scales["energy"], np.inf) ** -0.5
    kept = {key: value for key, value in saved.items() if key not in ("behind", "debt")}
    return kept | {"gauge": scales | {"inverse": inverse_norm}}
