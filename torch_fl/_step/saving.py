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
    _unsaved: tuple[str, ...] = ()  # settings that a `state_dict` leaves out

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

    def _adopted(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        """What torch is to load of a state dict that has no history."""
        raise ValueError(
            "This state_dict was not saved by a torch_fl optimizer. Load the model's weights "
            "alone, and start with a new optimizer."
        )

    # Our own hooks come and go with each call, so that the user's see whole state dicts and runs.

    def state_dict(self) -> dict[str, Any]:
        def complete(_: Optimizer, state_dict: dict[str, Any]) -> None:
            checkpoint.write(self, self._saved_history(), state_dict["param_groups"][0])
            for group in state_dict["param_groups"]:
                group.update(dict.fromkeys(self._unsaved))

        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        history = History()

        def split(_: Optimizer, state_dict: dict[str, Any]) -> dict[str, Any]:
            nonlocal history
            if (first := state_dict["param_groups"][0]).get(checkpoint.HISTORY):
                history = self._loaded_history(checkpoint.read(self, first))
            else:
                state_dict = self._adopted(state_dict)
            groups = list(map(self._loaded_group, self.param_groups, state_dict["param_groups"]))
            groups[0] |= {checkpoint.HISTORY: None, checkpoint.VERSION: checkpoint.FORMAT_VERSION}
            return {"state": copy.deepcopy(state_dict["state"]), "param_groups": groups}

        def resume(_: Optimizer) -> None:
            self._run.history, self._run.last = history, Report(Status.NOT_STARTED)
            self._run.held.clear()

        with (
            self.register_load_state_dict_pre_hook(split),
            self.register_load_state_dict_post_hook(resume, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _loaded_group(self, live: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
        """A setting that was not saved, as it is newer or was never set, stays as it is."""
        present = {key: value for key, value in live.items() if key in {*self.defaults, "bounds"}}
        own = {key: value for key, value in saved.items() if not key.startswith(checkpoint.HISTORY)}
        return present | own | {key: live[key] for key in self._unsaved}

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
