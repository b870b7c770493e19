"""How much each client's update counts, in NumPy and with no transport in sight."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torch_fl._core.types import Array

PUSH = 0.5  # of the proportional term, for an excess of one spread
RATE = 0.1  # of the integral, likewise, for each reply
LIMIT = 3.0  # spreads
CEILING = math.log(30)  # the most that a client gains on another
_MEMORY = 10  # rounds


class Client(NamedTuple):
    size: float
    loss: float  # the latest
    boost: float  # log(1 + λ / its share)


@dataclass
class Weighting:
    """Clients are kept by name, so one that leaves and returns carries on."""

    clients: dict[str, Client] = field(default_factory=dict)
    variance: float = 0.0  # of the losses within a round
    rounds: int = 0
    nodes: dict[str, str] = field(default_factory=dict)  # of the clients that are present

    def take_attendance(self, replied: dict[str, str], unasked: set[str]) -> None:
        """Present are those that replied, and those whose node is connected and was not asked."""
        self.nodes = {name: node for name, node in self.nodes.items() if node in unasked} | replied

    def mean_loss(self, names: list[str], sizes: Array, losses: Array) -> float:
        """Of those present: their latest losses, and the change that this round's replies show."""
        replies = zip(names, sizes, losses, strict=True)
        known = {name: Client(size, loss, 0) for name, size, loss in replies} | self._present()
        every = np.array(list(known.values()))
        before = np.average(every[:, 1], weights=every[:, 0])
        return float(before + np.average(losses - [known[n].loss for n in names], weights=sizes))

    def update(
        self, names: list[str], sizes: Array, losses: Array, limit: float, mean: float
    ) -> Array:
        """The replies' weights, which add up to at most 1. `limit` is the bound on each loss."""
        self.rounds += 1
        seen = float(np.mean((losses - mean) ** 2))
        self.variance += (seen - self.variance) / min(self.rounds, _MEMORY)
        # Weights only shift effort between clients, so they cannot lower the mean.
        excess = (losses - max(limit, mean)) / (math.sqrt(self.variance) + 1e-300)
        excess = excess.clip(-LIMIT, LIMIT)
        boosts = np.array([self.clients[n].boost if n in self.clients else 0 for n in names])
        weights = sizes * np.exp((boosts + PUSH * excess).clip(0, CEILING))
        for name, *numbers in zip(names, sizes, losses, boosts + RATE * excess, strict=True):
            self.clients[name] = Client(*map(float, numbers))
        # At the ceiling the others give way, so an impossible bound lowers the worst loss.
        overflow = max(0, *(client.boost - CEILING for client in self.clients.values()))
        for name, client in self.clients.items():
            self.clients[name] = client._replace(boost=max(client.boost - overflow, 0))
        # A round that lacks the clients who count most takes a shorter step.
        every = np.array(list(self._present().values()))
        usual = sizes.sum() * np.average(np.exp(every[:, 2]), weights=every[:, 0])
        return weights / max(weights.sum(), usual)

    def _present(self) -> dict[str, Client]:
        return {name: client for name, client in self.clients.items() if name in self.nodes}
