"""All that an optimizer keeps beside torch's own state, and how it is saved and copied."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self, SupportsIndex

from torch.optim.optimizer import Optimizer

from .._parameters.replicas import Replicas
from .._torch_internals import allow_repeated_compiled_backward
from . import checkpoint, old_pickles
from .held_point import HeldPoint
from .history import History
from .recorder import Recorder
from .report import Record, Report, Status


@dataclass
class Run:
    """All that changes, behind one attribute: Lightning's wrapper keeps assignments to itself."""

    recorder: Recorder
    history: History = field(default_factory=History)
    held: HeldPoint = field(default_factory=HeldPoint)
    last: Record | Report = Report(Status.NOT_STARTED)
    scratch: dict[str, Any] = field(default_factory=dict)  # a method's; never saved

    def report(self) -> Report:
        return self.last if isinstance(self.last, Report) else self.last.report()


class SavingOptimizer(Optimizer):
    _run: Run
    # Such a method keeps no rows: it takes indexed constraints, and its state is never sharded.
    _is_stochastic = False

    def _plain(self, state: dict[str, Any]) -> dict[str, Any]:
        """A method's state as dicts, lists, arrays, tensors and numbers."""
        return state

    def _revived(self, saved: dict[str, Any]) -> dict[str, Any]:
        """The inverse of `_plain`, for every format version."""
        return saved

    def _saved_history(self) -> dict[str, Any]:
        return vars(self._run.history) | {"method": self._plain(self._run.history.method)}

    def _loaded_history(self, saved: dict[str, Any]) -> History:
        return replace(History(**saved), method=self._revived(saved["method"]))

    def state_dict(self) -> dict[str, Any]:
        state_dict = super().state_dict()
        checkpoint.pack(
            self, self._saved_history(), state_dict["param_groups"], self._is_stochastic
        )
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        saved, rest = checkpoint.unpack(self, state_dict, self._is_stochastic)
        history = self._loaded_history(saved)
        super().load_state_dict(rest)
        self._run.history, self._run.last = history, Report(Status.NOT_STARTED)
        self._run.held.clear()

    def __getstate__(self) -> dict[str, Any]:
        """Only public classes and plain data, so that pickles outlive changes to the rest."""
        run = self._run
        saved = checkpoint.Pickled(
            version=checkpoint.FORMAT_VERSION,
            history=self._saved_history(),
            report=run.report(),
            process_group=run.recorder.replicas.group,
        )
        return super().__getstate__() | {checkpoint.HISTORY: saved}

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if self._run.recorder.replicas.group not in (None, False):
            raise TypeError("A process group cannot be pickled. Save optimizer.state_dict().")
        return super().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        group = self._run.recorder.replicas.group
        memo[id(group)] = group  # a process group can be shared, though not copied
        clone = memo[id(self)] = object.__new__(type(self))
        clone.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return clone

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = old_pickles.upgraded(state)
        saved = state.pop(checkpoint.HISTORY, None)  # `load_state_dict` comes here without it
        super().__setstate__(state)
        if saved is not None:
            recorder = Recorder(Replicas(saved["process_group"]))
            self._run = Run(recorder, self._loaded_history(saved["history"]), last=saved["report"])
            allow_repeated_compiled_backward()
