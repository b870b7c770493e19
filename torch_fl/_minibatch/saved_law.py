"""The law's state as a checkpoint has it. These keys are the format, and no field's name is."""

from dataclasses import replace
from typing import Any

import numpy as np

from torch_fl._core.optimizer.history import History

from . import format_2
from .law.state import Cohorts, Entries, State, extended
from .law.tuning import Tuning

Saved = dict[str, Any]


def _schema(**parts: str) -> dict[str, tuple[str, str]]:
    """From each field to its part and its key. Words are `key`, or `key:field` if those differ."""
    words = [(part, *word.split(":")) for part, text in parts.items() for word in text.split()]
    return {word[-1]: ("" if word[0] == "top" else word[0], word[1]) for word in words}


_STATE = _schema(
    top="time peak_lr active force objective_slopes:slopes coupling coupling_at",
    load="recent:load mean_square:load_square pull peak:peak_pull measured_at:pull_at "
    "is_rising:is_pull_rising",
    strides="each:strides most:most_strides overall:stride hidden:hidden_stride steps "
    "first:first_stride has_grown",
)
_NEWER = _schema(top="is_probing unseen_pull losses")  # left out while they have their defaults
_ENTRIES = _schema(
    top="count:observations missed last change variance mean aim:setpoint reference",
    verdict="total:window_sum count:window_count peak level strikes",
)
_COHORTS = _schema(gauge="reach energy pull unit inverse measured_at tried_at found")
_FROM_VALUES = _schema(gauge="swing step largest")
_SHARED = _schema(top="age", gauge="probes", verdict="elapsed")  # one number for all cohorts
_SAMPLER = _schema(top="spread threshold")
_FORECAST = ("sums", "products", "squares")


def saved(history: History) -> Saved:
    own = dict(history.method)
    if own:
        law = _saved(own.pop("law"))
        law["strides"]["unread"] = own.pop("strides", None)
        own = {"steering": law | own}
    return history.as_dict() | {"method": own}


def revived(saved: Saved, tuning: Tuning) -> History:
    """Format 1 has the estimates of another law instead. The first steps measure them anew."""
    method: Saved = {}
    if own := saved["method"].get("steering"):
        own = format_2.upgraded(own)
        method = {
            key: own[key] for key in ("boosts", "probe_scale", "headroom", "density") if key in own
        }
        method["law"] = _revived(own, saved["constraints"], tuning)
        method["strides"] = own["strides"].get("unread")
    return replace(History.from_dict(saved), method=method)


def _saved(s: State) -> Saved:
    """λ is not in it, as every optimizer saves that in the same place."""
    whole: Saved = {"controllers": {}, "samplers": {}}
    newer = {k: at for k, at in _NEWER.items() if getattr(s, k) != State._field_defaults[k]}
    _put(whole, _STATE | newer, s)
    for name, (entries, cohorts) in s.slots.items():
        own = whole["samplers" if name in s.samplers else "controllers"].setdefault(name, {})
        _put(own, _COHORTS if s.is_probing else _COHORTS | _FROM_VALUES, s.cohorts, cohorts)
        _put(own, _SHARED, Cohorts(*(each[cohorts].max(initial=0) for each in s.cohorts)))
        if name in s.samplers:
            _put(own, _SAMPLER, s.samplers[name])
        else:
            _put(own, _ENTRIES, s.entries, entries)
            own["forecast"] = dict(zip(_FORECAST, s.forecast[..., entries], strict=True))
    if s.samplers and list(s.slots) != [*whole["controllers"], *whole["samplers"]]:
        whole["order"] = list(s.slots)
    return whole


def _revived(whole: Saved, records: dict[str, Any], tuning: Tuning) -> State:
    """`records` have each constraint's λ and kind."""
    parts, indexed = whole["controllers"] | whole["samplers"], whole["samplers"]
    names = [name for name in whole.get("order", parts) if name in records]
    kinds = [(n, records[n]["multiplier"], records[n]["equality"], n in indexed) for n in names]
    s = extended(State(**_taken(whole, _STATE | _NEWER)), kinds, tuning)
    entries, cohorts = s.entries._asdict(), s.cohorts._asdict()
    for name in names:
        for field, numbers in _taken(parts[name], _COHORTS | _FROM_VALUES | _SHARED).items():
            cohorts[field][s.slots[name].cohorts] = numbers
        for field, numbers in ({} if name in indexed else _taken(parts[name], _ENTRIES)).items():
            entries[field][s.slots[name].entries] = numbers
    samplers = {n: own._replace(**_taken(parts[n], _SAMPLER)) for n, own in s.samplers.items()}
    tables = [[parts[n]["forecast"][key] for key in _FORECAST] for n in names if n not in indexed]
    if len({len(table[0]) for table in tables}) == 1:
        s = s._replace(forecast=np.concatenate(tables, -1))
    s = s._replace(entries=Entries(**entries), cohorts=Cohorts(**cohorts))
    return s._replace(samplers=samplers, losses=tuple(s.losses))


def _put(target: Saved, schema: dict[str, tuple[str, str]], source: Any, at: Any = None) -> None:
    for field, (part, key) in schema.items():
        value = getattr(source, field)
        (target.setdefault(part, {}) if part else target)[key] = value[at].copy() if at else value


def _taken(source: Saved, schema: dict[str, tuple[str, str]]) -> Saved:
    parts = {field: source.get(part, {}) if part else source for field, (part, _) in schema.items()}
    return {field: parts[field][key] for field, (_, key) in schema.items() if key in parts[field]}
