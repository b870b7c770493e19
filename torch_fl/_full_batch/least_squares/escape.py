"""Other starts, for a fit that may have ended on a saddle."""

import torch
from torch import Tensor

from torch_fl._core.parameters.bounds import Box


def nearby_start(x: Tensor, box: Box, attempt: int) -> Tensor:
    """Each attempt goes further, and every other one goes the opposite way."""
    generator = torch.Generator().manual_seed(attempt // 2)
    noise = torch.randn(x.shape, generator=generator, device="cpu").to(x)
    sizes = x.abs().where(x != 0, x.abs().max() if x.any() else 1)
    return (x + 0.03 * (-3) ** attempt * sizes * noise).clamp(*box)
