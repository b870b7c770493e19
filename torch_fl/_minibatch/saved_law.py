"""The law's state as a checkpoint has it.

The tables map each field to its key, where a slash leads into a nested dict. The keys are the
format and never change, so a field may be renamed freely.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from torch_fl._core.optimizer.history import History

from . import format_2
from .law.new_constraints import NewConstraint, extended
from .law.state import State
from .law.tuning import Tuning

Saved = dict[str, Any]
Keys = dict[str, str]

_STATE = {
    "time": "time",
    "peak_lr": "peak_lr",
    "active_count": "active",
    "rms_force": "force",
    "objective_slopes": "objective_slopes",
    "coupling": "coupling",
    "coupling_probed_at": "coupling_at",
    "gradient_norm": "load/recent",
    "gradient_mean_square": "load/mean_square",
    "objective_norm": "load/pull",
    "peak_objective_norm": "load/peak",
    "objective_probed_at": "load/measured_at",
    "is_objective_norm_rising": "load/is_rising",
    "tensor_steps": "strides/each",
    "tensor_step_bounds": "strides/most",
    "step_per_lr": "strides/overall",
    "step_shortfall": "strides/hidden",
    "optimizer_steps": "strides/steps",
    "first_step_per_lr": "strides/first",
    "has_step_grown": "strides/has_grown",
}
# These came later, and are left out while they have their defaults.
_OPTIONAL_STATE = {
    "is_probing": "is_probing",
    "added_loss_norm": "unseen_pull",
    "loss_statistics": "losses",
}

# The rest is saved for each constraint.
_ENTRIES = {
    "observations": "count",
    "missed_share": "missed",
    "last_value": "last",
    "last_change": "change",
    "noise_variance": "variance",
    "mean_error": "mean",
    "lag": "lag",
    "setpoint": "aim",
    "reference": "reference",
    "window_sum": "verdict/total",
    "window_count": "verdict/count",
    "peak_violation": "verdict/peak",
    "stalled_value": "verdict/level",
    "stalled_windows": "verdict/strikes",
}
_COHORTS = {
    "sensitivity": "gauge/reach",
    "squared_norm": "gauge/energy",
    "overlap": "gauge/pull",
    "unit": "gauge/unit",
    "inverse_norm": "gauge/inverse",
    "measured_at": "gauge/measured_at",
    "probed_at": "gauge/tried_at",
    "measurements": "gauge/found",
}
_COHORTS_WITHOUT_PROBES = {
    "mean_square_change": "gauge/swing",
    "peak_change": "gauge/step",
    "peak_violation": "gauge/largest",
}
# One number serves all cohorts of a constraint.
_SHARED_BY_COHORTS = {"age": "age", "probes": "gauge/probes", "window_elapsed": "verdict/elapsed"}
_SAMPLER = {"spread": "spread", "threshold": "threshold"}
_FORECAST_TABLES = ("sums", "products", "squares")

# Items of `history.method` that are saved beside the law, under their own names.
_DRIVER_ITEMS = ("boosts", "probe_scale", "headroom", "density")


def saved(history: History) -> Saved:
    """Return a history, whose `method` holds the law's state, as plain data."""
    method = dict(history.method)
    if method:
        law = _saved_state(method.pop("law"))
        law["strides"]["unread"] = method.pop("measured_steps", None)
        method = {"steering": law | method}
    return history.as_dict() | {"method": method}


def revived(saved: Saved, tuning: Tuning) -> History:
    """Return the history that was saved. Format 1 had another law, so its scales start anew."""
    method: Saved = {}
    law = saved["method"].get("steering")
    if law:
        law = format_2.upgraded(law)
        method = {key: law[key] for key in _DRIVER_ITEMS if key in law}
        method["law"] = _revived_state(law, saved["constraints"], tuning)
        method["measured_steps"] = law["strides"].get("unread")
    return replace(History.from_dict(saved), method=method)


def _saved_state(state: State) -> Saved:
    """Return the state without λ, which every optimizer saves in the same place."""
    law: Saved = {"controllers": {}, "samplers": {}}
    for field, key in _STATE.items():
        _put(law, key, getattr(state, field))
    for field, key in _OPTIONAL_STATE.items():
        if getattr(state, field) != State._field_defaults[field]:
            _put(law, key, getattr(state, field))
    for name in state.slots:
        kind = "samplers" if name in state.samplers else "controllers"
        law[kind][name] = _saved_constraint(state, name)
    if list(state.slots) != [*law["controllers"], *law["samplers"]]:
        law["order"] = list(state.slots)
    return law


def _saved_constraint(state: State, name: str) -> Saved:
    slot = state.slots[name]
    part: Saved = {}
    cohort_keys = _COHORTS if state.is_probing else _COHORTS | _COHORTS_WITHOUT_PROBES
    for field, key in cohort_keys.items():
        _put(part, key, getattr(state.cohorts, field)[slot.cohorts].copy())
    for field, key in _SHARED_BY_COHORTS.items():
        _put(part, key, getattr(state.cohorts, field)[slot.cohorts].max(initial=0))

    if name in state.samplers:
        for field, key in _SAMPLER.items():
            _put(part, key, getattr(state.samplers[name], field))
        return part
    for field, key in _ENTRIES.items():
        _put(part, key, getattr(state.entries, field)[slot.entries].copy())
    tables = state.forecast[..., slot.entries]
    part["forecast"] = dict(zip(_FORECAST_TABLES, tables, strict=True))
    return part


def _revived_state(law: Saved, records: dict[str, Any], tuning: Tuning) -> State:
    """Return the state that was saved. `records` have each constraint's λ and kind."""
    parts = law["controllers"] | law["samplers"]
    names = [name for name in law.get("order", parts) if name in records]
    constraints = [
        NewConstraint(
            name, records[name]["multiplier"], records[name]["equality"], name in law["samplers"]
        )
        for name in names
    ]
    state = extended(State(**_fields(law, _STATE | _OPTIONAL_STATE)), constraints, tuning)

    # The arrays of this state are new, so they can be filled in place.
    cohort_keys = _COHORTS | _COHORTS_WITHOUT_PROBES | _SHARED_BY_COHORTS
    samplers = {}
    forecasts = []
    for name in names:
        part = parts[name]
        slot = state.slots[name]
        for field, numbers in _fields(part, cohort_keys).items():
            getattr(state.cohorts, field)[slot.cohorts] = numbers
        if name in state.samplers:
            samplers[name] = state.samplers[name]._replace(**_fields(part, _SAMPLER))
            continue
        for field, numbers in _fields(part, _ENTRIES).items():
            getattr(state.entries, field)[slot.entries] = numbers
        forecasts.append([part["forecast"][key] for key in _FORECAST_TABLES])

    micro_batch_counts = {len(tables[0]) for tables in forecasts}
    if len(micro_batch_counts) == 1:  # or else the forecast starts anew
        state = state._replace(forecast=np.concatenate(forecasts, -1))
    return state._replace(samplers=samplers, loss_statistics=tuple(state.loss_statistics))


def _put(target: Saved, key: str, value: Any) -> None:
    section, _, name = key.rpartition("/")
    if section:
        target = target.setdefault(section, {})
    target[name] = value


def _fields(source: Saved, keys: Keys) -> Saved:
    """Return the saved values by field. Those that an older format lacks are left out."""
    values = {}
    for field, key in keys.items():
        section, _, name = key.rpartition("/")
        holder = source.get(section, {}) if section else source
        if name in holder:
            values[field] = holder[name]
    return values
