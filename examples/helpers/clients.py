"""The synthetic setting of the FL paper's section 6: 5 clients of 200 points."""

import torch
from torch import Tensor

CLIENTS = 5
POINTS_PER_CLIENT = 200


def draw(seed: int = 0, features: int = 10) -> tuple[Tensor, Tensor, Tensor]:
    """Return features, 0/1 labels and each point's client. Each client has its own class means."""
    generator = torch.Generator().manual_seed(seed)

    def gaussian(rows: int) -> Tensor:
        return torch.randn(rows, features, generator=generator, dtype=torch.float64)

    client = torch.arange(CLIENTS).repeat_interleave(POINTS_PER_CLIENT)
    y = torch.randint(2, client.shape, generator=generator).double()
    shared_direction = gaussian(1)
    client_directions = gaussian(CLIENTS)
    client_centres = gaussian(CLIENTS)
    noise = gaussian(len(client))

    # A client's two classes lie on opposite sides of its centre.
    direction = shared_direction + client_directions[client]
    side = 2 * y[:, None] - 1
    x = 0.3 * direction * side + client_centres[client] + noise
    return x, y, client
