"""From weights that are outside to the best that are found inside.

The nearest weights that meet the bounds are quick to find, and often cost nothing. If they do cost,
whole FL steps look for better ones: first from the old weights, and then from the best so far.
"""

import math
from contextlib import suppress

import numpy as np

from .descent import Descent, DescentSettings
from .point import AuditedPoint
from .projection import Projection
from .search import RepairSearch, Stuck

# A model with fewer weights cannot learn its samples by heart, however long it descends.
_FEW_WEIGHTS = 100
_SAMPLES_A_WEIGHT = 10
_CHEAP = 0.3  # of the loss: a higher cost is accepted only where the steps have converged
_NEAR = 0.1  # of the loss at which they did, within which the result must lie
_NOT_CONVEX = 10  # times what the multipliers explain: the most that it may cost there
_AT_A_BOUND = 0.02  # of an entry's first violation
_FIRST_COST = 0.25  # of the loss: the first step is shortened to cost about this much
_SHORTEST = 1 / 16  # but to no less than this share of its length


def repaired(search: RepairSearch) -> AuditedPoint:
    """Return the point with the least loss among those found inside, or raise `Stuck`."""
    start = search.start
    if start.met:
        return start
    flaw = start.flaw()
    if flaw is not None:
        raise Stuck(flaw)
    failure = Stuck("the loss is NaN or inf wherever the bounds were met.")
    try:
        nearest = Projection(search, start).run()
        if nearest.loss == start.loss:  # the loss is a constant
            return nearest
    except Stuck as stuck:
        failure = stuck
    settings = _descent_settings(search)
    if settings is None:
        raise failure
    if search.best is not None and _is_free(search, settings):
        return search.best

    is_acceptable = _descend(search, start, settings)
    if not is_acceptable and search.best is not None:
        is_acceptable = _descend(search, search.best, settings)
    if search.best is None:
        raise failure
    if is_acceptable:
        return search.best
    raise Stuck(
        f"the least loss that it found inside is {search.best.loss:.4g}, against {start.loss:.4g} "
        "now, and its steps did not converge there. Train under the bounds first, with Lagrangian."
    )


def _descent_settings(search: RepairSearch) -> DescentSettings | None:
    """Take the scales of the descent from the projection's first step, if that has any."""
    start = search.start
    probe = search.first
    if probe is None:
        return None
    length = search.length(search.between(start, probe))
    cost = abs(probe.loss - start.loss)
    weights = search.metric.space.whole_size
    can_memorize = weights > max(_FEW_WEIGHTS, start.audit.loss_rows / _SAMPLES_A_WEIGHT)
    share = math.sqrt(_FIRST_COST * abs(start.loss) / cost)
    return DescentSettings(
        scale=length**2 / (2 * cost),
        radius=length * min(max(share, _SHORTEST), 1),
        can_memorize=can_memorize,
    )


def _is_free(search: RepairSearch, settings: DescentSettings) -> bool:
    """Return whether a point inside costs no loss, so that more steps would only be training."""
    return (
        settings.can_memorize and search.best is not None and search.best.loss <= search.start.loss
    )


def _descend(search: RepairSearch, origin: AuditedPoint, settings: DescentSettings) -> bool:
    """Descend and end inside. Return whether the best point so far is fit to be the result."""
    descent = Descent(search, origin, settings)
    with suppress(Stuck):
        descent.run()
        if not _is_free(search, settings):
            Projection(search, descent.here, is_near=True).run()
    if search.best is None:
        return False
    start = search.start
    if search.best.loss <= start.loss + _CHEAP * abs(start.loss):
        return True
    is_near = search.best.loss <= descent.here.loss + _NEAR * descent.loss_size
    # A ruined model may lie on a plateau, where the bounds no longer hold the loss up.
    is_explained = search.best.loss - start.loss <= _NOT_CONVEX * descent.cost_bound
    # Multipliers tell nothing where a softmax has saturated, but a result at its bound does.
    was_outside = start.outside > 0
    depths = -search.best.excess[was_outside] / start.outside[was_outside]
    is_at_a_bound = bool(np.any(depths <= _AT_A_BOUND))
    return descent.has_converged and is_near and (is_explained or is_at_a_bound)
