"""The law's scales where there are no probes: from the values alone."""

import math
from typing import Any

import numpy as np

from .gains import Conditions
from .state import TINY, Cohorts, State
from .tuning import Tuning


def without_probes(s: State) -> State:
    """From now on, forces are in units of the objective's."""
    if not s.is_probing:
        return s
    cohorts = Cohorts(*np.zeros_like(s.cohorts))._replace(age=s.cohorts.age)
    s = s._replace(cohorts=cohorts, is_probing=False, coupling=1.0, pull=1.0, peak_pull=1.0)
    return s._replace(force=0.0, load=0.0, load_square=0.0, stride=1.0, has_grown=False)


def inferred(s: State, o: Any, now: Conditions, t: Tuning) -> State:
    """h's largest recent changes stand for its reach, and f's changes over those for the unit."""
    last, change, *means = s.losses or (np.nan_to_num(o.loss, posinf=0, neginf=0), 0, 0, 0, 0)
    loss = o.loss if math.isfinite(o.loss) else last  # its gradient may be sound all the same
    latest = loss, loss - last, loss - last - change
    rate = 1 / min(max(s.time - 1, 1), t.scale_memory)
    size, swing, bend = (m + rate * (abs(x) - m) for m, x in zip(means, latest, strict=True))

    c, e, is_seen = s.cohorts, s.entries, o.seen & (s.entries.observations > 1)
    columns = 1, e.change**2, np.where(s.equality, e.last, e.last.clip(0)) ** 2, s.equality
    count, squares, excess, is_equality = (
        np.bincount(s.cohort, own * is_seen, len(c.age)).astype(float) for own in columns
    )
    for part in (part for part in o.samples if len(part.ids)):
        at, spread = s.slots[part.name].cohorts.start, s.samplers[part.name].spread
        count[at], squares[at], excess[at] = 1, spread**2, np.mean(part.values**2)
    is_seen, count = count > 0, count.clip(1)
    found, fade = c.found + is_seen, 1 - is_seen / t.peak_memory
    swings = c.swing + is_seen / found.clip(1, t.noise_memory) * (squares / count - c.swing)
    largest = np.maximum(c.largest * fade, np.sqrt(excess / count))
    step = np.maximum(np.maximum(np.sqrt(swings), t.least_step * largest), c.step * fade)
    ratio = np.minimum((swing or t.flat) / (step + TINY), (size or 1) / (largest + TINY))
    # Too much force pins an equality down before it has shown its range, and nothing shows that.
    # So it starts low, as far as f's changes are noise, which says nothing of f's pull.
    noisiness = min(bend / (swing + TINY), 1) ** 2
    trust = np.minimum(found * now.pace / t.trust_steps, 1) ** (2 * noisiness)
    share = np.where(is_equality, t.value_units[1] * trust, t.value_units[0])
    unit = np.where(is_seen, share * ratio * (step > 0) / math.sqrt(now.active), c.unit)
    c = c._replace(reach=step / now.move, unit=unit, inverse=unit)
    c = c._replace(energy=(unit > 0) / (unit**2 + TINY))
    c = c._replace(found=found, swing=swings, step=step, largest=largest)
    return s._replace(cohorts=c, losses=(*latest[:2], size, swing, bend))
