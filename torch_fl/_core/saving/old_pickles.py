"""Opens pickles of earlier releases, which name private modules that have since moved.

Importing this puts a stand-in for each such module into `sys.modules`.
"""

import importlib
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from ..optimizer.report import Record, Report
from .checkpoint import HISTORY, Pickled

_FUNCTIONS = {"mean_metrics"}  # the only ones that saved objects hold


class _Attributes(SimpleNamespace):
    """Stands in for a private class, and only keeps what the pickle gives it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


class _Fields(tuple):
    """The same for a named tuple."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


class _Moved(ModuleType):
    """Imports a module's successor only when a pickle asks for a class, as it may need an extra."""

    def __init__(self, name: str, successor: str) -> None:
        super().__init__(name)
        self._successor = successor

    def __getattr__(self, name: str) -> Any:
        # Tools that search all modules ask for names such as `__file__`.
        is_a_class = name.lstrip("_")[:1].isupper()
        if not is_a_class and name not in _FUNCTIONS:
            raise AttributeError(name)
        return getattr(importlib.import_module(self._successor), name)


_SUCCESSORS = {
    "_optimizers.aug_pdg": "_full_batch.methods.aug_pdg",
    "_optimizers.gauss_newton": "_full_batch.methods.gauss_newton",
    "_optimizers.momentum": "_full_batch.methods.momentum",
    "_optimizers.newton": "_full_batch.methods.newton",
    "_optimizers.pi": "_full_batch.methods.pi",
    "_optimizers.pi_pgd": "_full_batch.methods.pi_pgd",
    "_optimizers.proximal": "_full_batch.methods.proximal",
    "_optimizers.quasi_newton": "_full_batch.methods.quasi_newton",
    "_optimizers.safe_flow": "_full_batch.methods.safe_flow",
    "_optimizers.adam": "_minibatch.adam",
    "_lagrangian": "_minibatch.lagrangian",
    "_report": "_core.optimizer.report",
    "_step.report": "_core.optimizer.report",
    "_constraints": "_core.constraints.constraint",
    "_constraints.constraint": "_core.constraints.constraint",
    "_minimize": "_full_batch.minimize.driver",
    "_minimize.driver": "_full_batch.minimize.driver",
    "_fit.driver": "_full_batch.least_squares.driver",
    "_audit.readings": "_verify.pooling.readings",
    "_audit.verdict": "_verify.verdict",
    "_estimator.models": "_integrations.estimator.models",
    "_federated.averaging": "_integrations.federated.averaging",
    "_federated.means": "_integrations.federated.means",
    "_federated.weighting": "_integrations.federated.weighting",
    "_rl.cost_critic": "_integrations.sb3.cost_critic",
    "_rl.cost_step": "_integrations.sb3.cost_step",
    "_rl.episodes": "_integrations.rl.episodes",
    "_rl.optimizer": "_integrations.rl.optimizer",
}
# These classes of release 0.1.0 have no successors. `upgraded` reads what they held.
_GONE: dict[str, dict[str, type]] = {
    "_base": {"_Run": _Attributes},
    "_layout": {"Layout": _Attributes, "Block": _Fields},
    "_memory": {"Memory": _Attributes},
    "_pending": {"Pending": _Attributes},
    "_point": {"Record": _Fields, "Outcome": _Fields},
    "_recorder": {"Recorder": _Attributes},
    "_replicas": {"Replicas": _Attributes},
}


def _register_the_stand_ins() -> None:
    for old, new in _SUCCESSORS.items():
        sys.modules[f"torch_fl.{old}"] = _Moved(f"torch_fl.{old}", f"torch_fl.{new}")
    for old, classes in _GONE.items():
        module = ModuleType(f"torch_fl.{old}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module


_register_the_stand_ins()


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A copy of an optimizer's pickled state, in the form that `__getstate__` gives."""
    state = dict(state)
    run = state.pop("_run", None)
    if run is not None:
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
