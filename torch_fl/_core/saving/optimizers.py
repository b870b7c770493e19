"""How an optimizer's run is saved and copied."""

import copy
from typing import Any, Self, SupportsIndex

from torch.optim.optimizer import Optimizer

from ..optimizer.history import History
from ..optimizer.run import Run
from . import checkpoint, old_pickles


class SavingOptimizer(Optimizer):
    _run_class: type[Run]
    _run: Run
    _unsaved: tuple[str, ...] = ()  # settings that a `state_dict` leaves out

    def _adopted(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        """What torch is to load of a state dict that has no history."""
        raise ValueError(
            "This state_dict was not saved by a torch_fl optimizer. Load the model's weights "
            "alone, and start with a new optimizer."
        )

    # Our own hooks come and go with each call, so that the user's see whole state dicts and runs.

    def state_dict(self) -> dict[str, Any]:
        def complete(_: Optimizer, state_dict: dict[str, Any]) -> None:
            entries = checkpoint.entries(self, self.param_groups, self._run.saved())
            state_dict["param_groups"][0] |= entries
            for group in state_dict["param_groups"]:
                group.update(dict.fromkeys(self._unsaved))

        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        history = History()

        def split(_: Optimizer, state_dict: dict[str, Any]) -> dict[str, Any]:
            nonlocal history
            first = state_dict["param_groups"][0]
            if first.get(checkpoint.HISTORY):
                history = self._run.revived(checkpoint.read(self, self.param_groups, first))
            else:
                state_dict = self._adopted(state_dict)
            groups = list(map(self._loaded_group, self.param_groups, state_dict["param_groups"]))
            checkpoint.reserve(groups[0])
            return {"state": copy.deepcopy(state_dict["state"]), "param_groups": groups}

        with (
            self.register_load_state_dict_pre_hook(split),
            self.register_load_state_dict_post_hook(
                lambda _: self._run.resume(history), prepend=True
            ),
        ):
            super().load_state_dict(state_dict)

    def _loaded_group(self, live: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
        """A setting that was not saved, as it is newer or was never set, stays as it is."""
        present = {key: value for key, value in live.items() if key in {*self.defaults, "bounds"}}
        loaded = {
            key: value for key, value in saved.items() if not key.startswith(checkpoint.HISTORY)
        }
        return present | loaded | {key: live[key] for key in self._unsaved}

    def __getstate__(self) -> dict[str, Any]:
        """Only public classes and plain data, so that pickles outlive changes to the rest."""
        run = self._run
        saved = checkpoint.Pickled(
            version=checkpoint.FORMAT_VERSION,
            history=run.saved(),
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
            run = self._run = self._run_class(saved["process_group"])
            run.resume(run.revived(saved["history"]))
            run.last = saved["report"]
            run.ends_with(self)
