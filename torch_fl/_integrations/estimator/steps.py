"""FL-Newton steps of logistic regression, under bounds on the quantiles of its margins.

With the loss's gradient g and Hessian H, and the quantiles q with gradients J, a step is

    d = −H⁻¹ (α g − Jᵀλ), where λ is the least for which q + J d ≥ 0.
"""

from collections.abc import Iterator

import numpy as np

from torch_fl._core.qp.multipliers import MultiplierProblem
from torch_fl._core.types import Array

from .iterate import Iterate, by_window

GAIN = 0.6  # the most of a step that is taken before settling
WINDOW_STIFFNESS = 0.3  # the loss's assumed second derivative in a window's place

_DESCENDING_STEPS = 15
_SETTLING_STEPS = 25
_REFRESH = 5  # steps for which a Hessian serves
_FADE = 0.85  # of the kernel's width, in each settling step
_SETTLING_TRUST = 1 / 3  # of the usual one, as nothing will win back the loss
_DAMPING = 1e-4  # so that rows which nearly contradict each other do no harm


def descending(here: Iterate, width: float) -> Iterator[Iterate]:
    """Take steps with α = 1, in which the windows move too."""
    problem = here.problem
    for number in range(_DESCENDING_STEPS):
        rows = here.rows(width)
        if not rows:
            return
        if number % _REFRESH == 0:
            hessian = problem.hessian(here.logits, problem.rewards)
        descent = -hessian.solved(problem.gradient(here.weights, here.logits, problem.rewards))
        jacobian = here.jacobian(rows)
        responses = hessian.responses(jacobian)
        slopes = [row.quantile.slope * row.edge.rise for row in rows]
        to_tops = by_window(rows, slopes, len(here.windows))

        gram = (jacobian @ responses).sum(0) + to_tops @ to_tops.T / WINDOW_STIFFNESS
        values = np.array([row.quantile.smooth for row in rows])
        multipliers = least_multipliers(damped(gram), values + along(jacobian, descent))
        step = descent + (responses @ multipliers).T

        share = min(GAIN, here.trusted_share(step))
        for window, rise in zip(here.windows, multipliers @ to_tops, strict=True):
            window.lift(share * rise / WINDOW_STIFFNESS)
        here = here.moved(share * step)
        yield here


def settling(here: Iterate, width: float, inward: float) -> Iterator[Iterate]:
    """Take steps with α = 0 and exact quantiles, in fixed windows, until the bound holds.

    Args:
        inward: how far over 0 they aim, in the margins' spread. At 0 they would end on either side.
    """
    for window, margins in zip(here.windows, here.margins, strict=True):
        window.snap(margins)
    hessian = here.problem.hessian(here.logits, here.problem.rewards)
    for number in range(_SETTLING_STEPS):
        rows = here.rows(width * _FADE**number)
        if here.holds or not rows:
            return
        jacobian = here.jacobian(rows)
        responses = hessian.responses(jacobian)
        values = np.array([row.quantile.exact for row in rows]) - inward * here.spreads(rows)
        multipliers = least_multipliers(damped((jacobian @ responses).sum(0)), values)
        step = (responses @ multipliers).T
        here = here.moved(min(1, _SETTLING_TRUST * here.trusted_share(step)) * step)
        yield here


def along(jacobian: Array, step: Array) -> Array:
    return np.einsum("orf,fo->r", jacobian, step)


def damped(gram: Array) -> Array:
    return gram + _DAMPING * np.diag(gram.diagonal())


def least_multipliers(gram: Array, values: Array) -> Array:
    """Return the least λ ≥ 0 for which values + gram λ ≥ 0."""
    problem = MultiplierProblem(gram, np.zeros(len(values), bool))
    return problem.solve(values, values < 0).multipliers
