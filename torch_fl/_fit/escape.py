"""Other starts, for a fit that may have ended on a saddle or a plateau."""

import torch
from torch import Tensor

from .descent import Descent, End

_MOST_IDLE = 10  # parameters that are tried far from where they are
_FACTORS = [2.0 ** (sign * power) for power in range(1, 21) for sign in (-1, 1)]


def another_start(descent: Descent, end: End, effects: Tensor, attempt: int) -> Tensor:
    """`effects` is what doubling each parameter seems to do, relative to the residuals."""
    x, lowest = end.x, end.report.objective * (1 - 1e-3)
    is_idle = (effects < torch.finfo(x.dtype).eps ** 0.5) & (x != 0)
    for at in is_idle.nonzero()[: 0 if attempt % 2 else _MOST_IDLE]:
        centre = x
        for factor in _FACTORS:
            moved = centre.index_put((at,), factor * centre[at]).clamp(*descent.box)
            if (objective := descent.objective(moved.clone())) < lowest:
                x, lowest = moved, objective
    if x is not end.x:
        return x
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(attempt // 2)).to(x)
    sizes = x.abs().where(x != 0, x.abs().max() if x.any() else 1)
    return (x + 0.03 * (-3) ** attempt * sizes * noise).clamp(*descent.box)
