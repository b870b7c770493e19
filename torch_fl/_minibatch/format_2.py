"""Reads the law's state as format 2 has it."""

from typing import Any

import numpy as np


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """Everything that it had measured carries over. A pending debt joins no multiplier."""
    if "load" in saved:
        return saved
    saved, pull = dict(saved), saved["objective_norm"]
    load = {"pull": saved.pop("objective_norm"), "peak": pull}
    load |= {"measured_at": saved.pop("objective_at"), "mean_square": saved.pop("mean_square")}
    load["recent"] = load["mean_square"] ** 0.5
    for kind in ("controllers", "samplers"):
        saved[kind] = {name: _controller(own) for name, own in saved[kind].items()}
    return saved | {"load": load, "strides": {}}


def _controller(saved: dict[str, Any]) -> dict[str, Any]:
    gauge = saved["gauge"]
    inverse = np.where(gauge["unit"] > 0, gauge["energy"], np.inf) ** -0.5
    kept = {key: value for key, value in saved.items() if key not in ("behind", "debt")}
    return kept | {"gauge": gauge | {"inverse": inverse}}
