"""Turns the limits' weights into terms of GRPO's loss, each scaled to the reward's."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_fl._core.optimizer.history import History
from torch_fl._core.types import Array
from torch_fl._core.warnings import warn

from .advantages import advantages_of, mean_of
from .limits import Key, Limits
from .steering import Steering

FILE = "torch_fl_limits.pt"
_MEMORY = 100  # batches, of the size of the reward's advantages
_COLLAPSED = 10  # batches in a row, in which no sample shows the way back inside a limit


class Mix(NamedTuple):
    penalties: Array  # to take from each completion's advantage
    coefficients: dict[Key, float]  # of the KL and the entropy, in each token's loss
    repulsion: Array  # on each completion that is outside, where no sample shows the way back


class Mixer:
    def __init__(self, limits: Limits) -> None:
        self._limits, self.steering = limits, Steering(limits)
        self.divisor = 1.0  # of the loss, so that the limits do not lengthen the gradient
        self.resume(None)

    def saved(self) -> dict[str, Any]:
        own = {"strength": self._strength, "unread": self._unread, "blind": self._blind}
        return self.steering.saved() | {"mixer": own}

    def resume(self, saved: dict[str, Any] | None) -> None:
        """From the start, if nothing was saved."""
        own = saved.pop("mixer") if saved else {}
        history = self.steering.revived(saved) if saved else History()
        theirs = [(name, tuple(record["shape"])) for name, record in history.constraints.items()]
        if theirs and theirs != [block[:2] for block in self._limits.layout.blocks]:
            raise ValueError(
                f"This checkpoint has limits on {[*history.constraints]}, and the trainer on "
                f"{self._limits.names}. Give it the same keys on the same sides, in that order, or "
                f"delete {FILE} from the checkpoint, so that the multipliers start anew."
            )
        self.steering.resume(history)
        self._strength: float = own.get("strength", 0.0)  # the rms of the reward's advantages
        self._unread: dict[str, list[float]] = own.get("unread", {})  # since the last batch
        self._blind: dict[str, int] = own.get("blind", dict.fromkeys(self._limits.names, 0))

    def note(self, key: str, total: float, tokens: float) -> None:
        """Take a micro-batch's KL or entropy. One that is all masked says nothing of them."""
        if tokens and not math.isnan(total):
            means = self._unread.setdefault(key, [])
            counts = self._unread.setdefault(f"{key} tokens", [tokens] * len(means))
            means.append(total / tokens)
            counts.append(tokens)

    def mixed(
        self, costs: dict[Key, Array], advantages: Array, group_size: int, *progress: float
    ) -> Mix:
        """The arrays run through all processes' completions. `progress` is for `Steering`."""
        limits = self._limits
        means = np.array([self._mean(key, costs) for key in limits.keys])
        if np.isinf(means).any():
            name = limits.names[np.isinf(means).argmax()]
            raise ValueError(f"The measure {name!r} is infinite. Return a finite number, or None.")
        weights, self._unread = self.steering.weights(means, *progress), {}
        if size := math.sqrt(np.mean(advantages**2)):
            share = 1 / min(self.steering.history.watch.steps, _MEMORY) if self._strength else 1
            self._strength += share * (size - self._strength)
        strength, sides = self._strength or 1, limits.by_measure(limits.excesses(means) > 0)
        (penalties, repulsion), coefficients, squares = np.zeros((2, len(advantages))), {}, 1.0
        for key, weight, side in zip(limits.keys, weights, sides, strict=True):
            limit = limits.limit_of(key, side)
            if key not in costs:
                # A token has about this share in its completion's advantage.
                share = strength / math.sqrt(max(mean_of(costs["length"]), 1))
                spread = math.sqrt(2 * max(limit, 1e-4)) if key == "kl" else 1
                coefficients[key] = weight * share / spread
                continue
            own = advantages_of(costs[key], group_size)
            penalties += weight * strength * own
            squares += weight**2 * own.any()
            if is_blind := bool(side) and not own.any():
                repulsion[side * (costs[key] - limit) > 0] = strength
            self._watch(limits.name_of(key), is_blind)
        self.divisor = math.sqrt(squares)
        return Mix(penalties, coefficients, repulsion)

    def _mean(self, key: Key, costs: dict[Key, Array]) -> float:
        if key in costs:
            return mean_of(costs[key])
        if key not in self._unread:
            return math.nan
        tokens = self._unread.get(f"{key} tokens")  # earlier releases saved none
        return float(np.average(self._unread[str(key)], weights=tokens))

    def _watch(self, name: str, is_blind: bool) -> None:
        self._blind[name] = (self._blind[name] + 1) * is_blind
        if self._blind[name] == _COLLAPSED:
            warn(
                f"The policy may have collapsed: {name!r} is outside its limit, and for "
                f"{_COLLAPSED} batches no two completions of a prompt have differed in it, so no "
                "sample shows the way back. Start from a checkpoint that meets it now and then, "
                'with a lower learning rate, more generations or at_least={"entropy": ...}, or '
                "give partial credit in the measure."
            )
