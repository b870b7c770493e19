"""Tells the user when a bound is held on a model with dropout, which is not the one that ships.

The noise of dropout raises a loss or a divergence. So it uses up part of such a limit, and the
model without it ends far inside, and worse than it need be.
"""

import logging

from torch_fl._core.autograd.graph import nodes
from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.optimizer.history import History
from torch_fl._core.torch_internals import is_dropout

_BINDING_STEPS = 10  # with λ above 0; a bound that never binds costs nothing


class DropoutWatch:
    """Looks at each constraint's first graph, and logs once for a run."""

    def __init__(self) -> None:
        self._known: set[str] = set()
        self._binding_steps: dict[str, int] = {}  # of the constraints under dropout
        self._has_told = False

    def note_call(self, evaluation: Evaluation) -> None:
        if self._has_told or self._known.issuperset(evaluation.names):
            return
        pairs = zip(evaluation.names, evaluation.all_sources, strict=True)
        new = {name: source for name, source in pairs if name not in self._known}
        self._known.update(new)
        # Thousands of names may share one graph, which is then walked only once.
        if any(map(is_dropout, nodes(list(new.values())))):
            for name, source in new.items():
                if any(map(is_dropout, nodes([source]))):
                    self._binding_steps[name] = 0

    def note_step(self, history: History) -> None:
        for name in self._binding_steps:
            record = history.constraints.get(name)
            self._binding_steps[name] += record is not None and bool(record["multiplier"].any())
            if self._binding_steps[name] == _BINDING_STEPS:
                self._tell(name)
                return

    def _tell(self, name: str) -> None:
        self._has_told = True
        self._binding_steps = {}
        logging.getLogger("torch_fl").warning(
            "torch_fl: constraint %r binds, and is computed under dropout, which the model that "
            "you ship will lack. Its noise can use up much of a limit on a loss or a KL "
            "divergence. Set the dropout to 0, or compute the constraint after model.eval().",
            name,
        )
