"""Opens pickles of release 0.1.0, which name private modules and classes that have since moved."""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from .._step.checkpoint import HISTORY, Pickled
from .._step.report import Record, Report, Status


class _Attributes(SimpleNamespace):
    """Stands in for a private class, and only keeps what the pickle gives it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


class _Fields(tuple):
    """The same for a named tuple."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


_MODULES: dict[str, dict[str, type]] = {
    "_base": {"_Run": _Attributes},
    "_layout": {"Layout": _Attributes, "Block": _Fields},
    "_memory": {"Memory": _Attributes},
    "_pending": {"Pending": _Attributes},
    "_point": {"Record": _Fields, "Outcome": _Fields},
    "_recorder": {"Recorder": _Attributes},
    "_replicas": {"Replicas": _Attributes},
    "_report": {"Report": Report, "Status": Status},
}
for _name, _classes in _MODULES.items():
    _module = sys.modules[f"torch_fl.{_name}"] = ModuleType(f"torch_fl.{_name}")
    vars(_module).update(_classes)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A copy of an optimizer's pickled state, in the form that `__getstate__` gives."""
    state = dict(state)
    if (run := state.pop("_run", None)) is not None:
        report = run.last
        if not isinstance(report, Report):
            status, layout, objective, values, (multipliers, stationarity, *_) = report
            numbers = objective, stationarity, values, layout.equality, multipliers
            report = Record(status, *numbers).report()
        (replicas,) = run.recorder.arguments
        state[HISTORY] = Pickled(
            version=1, history=vars(run.memory), report=report, process_group=replicas.arguments[0]
        )
    return state
