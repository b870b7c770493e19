"""The step, in coordinates where the trust region is the unit ball. docs/safe-rl.md explains it."""

import numpy as np
from scipy.optimize import brentq

from torch_fl._core.qp.multipliers import MultiplierProblem
from torch_fl._core.types import Array

GAIN = 0.5  # the share of a cost's distance from its limit that one step may close
RECOVERY = 0.8  # of the radius: the most that this may ask for
MOST = 0.95  # and the most with caution added, so that the reward always has a say
CAUTION_RISE, CAUTION_FALL = 0.2, 0.02  # for each measurement over and under the limit
_RIDGE, _TINY = 1e-9, 1e-100


def allowances(excess: Array, reach: Array, caution: Array, news: Array) -> Array:
    """How far each cost may rise, as a share of its `reach`: the most that any step changes it.

    `news` is the share of the measurement that earlier steps have not acted on.
    """
    needed = np.clip(GAIN * news * excess / (reach + _TINY), -2, RECOVERY)
    return -np.minimum(needed + caution, MOST)


def error_unit(scale: Array, limits: Array) -> Array:
    """The excess that counts as a full error."""
    return np.minimum(scale, np.abs(limits) / 2)


def relative_error(excess: Array, scale: Array, limits: Array) -> Array:
    """The excess, between −1 and 1. A cost that is exactly at a limit of 0 counts as inside."""
    return np.clip((excess - _TINY) / (error_unit(scale, limits) + _TINY), -1, 1)


def next_caution(caution: Array, excess: Array, reach: Array, limits: Array, news: Array) -> Array:
    """The integral term. A gradient that is partly noise promises more than it keeps."""
    error = relative_error(excess, reach, limits)
    rate = np.where(error > 0, CAUTION_RISE, CAUTION_FALL)
    return np.clip(caution + news * rate * error, 0, MOST)


def best_step(reward: Array, costs: Array, allowed: Array) -> tuple[Array, Array]:
    """The z of at most unit length with the most `reward`·z, under `costs` z ≤ `allowed` × reach.

    If those take more than MOST of the radius, the cuts that they ask for shrink together.
    Returns z and the multipliers.
    """
    size, reach = np.linalg.norm(reward) + _TINY, np.linalg.norm(costs, axis=1) + _TINY
    ascent, normals, never = reward / size, costs / reach[:, None], np.zeros(len(costs), bool)
    allowed = np.where(costs.any(1), allowed, 1)
    problem = MultiplierProblem(normals @ normals.T + _RIDGE * np.eye(len(costs)), never)

    def projected(rate: float) -> tuple[Array, Array]:
        """The FL step at a learning rate."""
        linear = allowed - rate * normals @ ascent
        pushes = problem.solve(linear, linear < 0).multipliers
        return rate * ascent - pushes @ normals, pushes

    # Opposed cuts cancel whatever their size, so one shrinking may not be enough.
    least = np.linalg.norm(projected(0)[0])
    while least > 1.001 * MOST:
        allowed = np.where(allowed < 0, allowed * MOST / least, allowed)
        least = np.linalg.norm(projected(0)[0])
    rate = 1e3  # if even that stays inside, the limits leave no way to gain
    if np.linalg.norm(projected(rate)[0]) > 1:
        rate = brentq(lambda rate: np.linalg.norm(projected(rate)[0]) - 1, 0, rate)
    step, pushes = projected(rate)
    return step, pushes * size / (rate * reach)


def slowed(step: Array, pace: float, costs: Array, allowed: Array, excess: Array) -> Array:
    """The share `pace` of a step, except that costs over their limits get their whole cuts."""
    if pace == 1:
        return step
    cuts = np.where(excess > 0, allowed, allowed.clip(min=0))
    least, _ = best_step(np.zeros_like(step), costs, cuts)
    return least + pace * (step - least)
