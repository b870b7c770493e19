"""The synthetic setting of the FL paper's section 6: 5 clients of 200 points."""

import torch
from torch import Tensor


def draw(seed: int = 0, features: int = 10) -> tuple[Tensor, Tensor, Tensor]:
    """Features, 0/1 labels and each point's client. Each client has its own Gaussian means."""
    generator = torch.Generator().manual_seed(seed)
    client = torch.arange(5).repeat_interleave(200)
    y = torch.randint(2, (1000,), generator=generator).double()
    shared, own, offset, noise = (
        torch.randn(rows, features, generator=generator, dtype=torch.float64)
        for rows in (1, 5, 5, 1000)
    )
    separation = 0.3 * (shared + own)[client] * (2 * y[:, None] - 1)
    return separation + offset[client] + noise, y, client
