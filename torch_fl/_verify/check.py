"""`check`: whether a model meets its bounds on a data set."""

from collections.abc import Iterable
from typing import Any

from torch_fl._core.parameters.replicas import ProcessGroup

from .data.passes import Function, Passes
from .pooling.audit import Audit
from .verdict import Verdict


def check(
    model: Any,
    batches: Iterable[Any],
    *,
    ineq: Function = None,
    eq: Function = None,
    confidence: float | None = None,
    tolerance: float | None = None,
    process_group: ProcessGroup = None,
) -> Verdict:
    """Measure the constraints in one pass, in evaluation mode, and leave everything as it was.

    Args:
        model: goes to `ineq` and `eq`.
        batches: any iterable, such as a `DataLoader`. For one batch, pass `[batch]`.
        ineq: a function of the model and a batch, which returns constraints. Over several
            batches, a tensor must say what it is: see `Constraint`'s `samples` and `uses_data`.
        eq: the same for equalities.
        confidence: judge new data that is drawn like this data. The chance that some entry is
            wrongly called met is then at most 1 − `confidence`, provided that this data did not
            train, steer or choose the model. Only `mean_bound` and the fairness bounds have the
            intervals that this takes.
        tolerance: how far an equality may be off. The default is 1e-5, or more for large values.
        process_group: whose batches count together. All its processes must call `check`. The
            default is all processes, and False is this one alone.
    """
    settings = Audit(confidence, tolerance)
    return Passes(model, batches, ineq, eq, process_group).audit(settings).verdict()
