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
        self._limits = limits
        self.steering = Steering(limits)
        self.divisor = 1.0  # of the loss, so that the limits do not lengthen the gradient
        self.resume(None)

    def saved(self) -> dict[str, Any]:
        state = {"strength": self._strength, "unread": self._unread, "blind": self._blind}
        return self.steering.saved() | {"mixer": state}

    def resume(self, saved: dict[str, Any] | None) -> None:
        """Restore the saved state, or start anew if nothing was saved."""
        state = saved.pop("mixer") if saved else {}
        history = self.steering.revived(saved) if saved else History()
        saved_blocks = [
            (name, tuple(record["shape"])) for name, record in history.constraints.items()
        ]
        if saved_blocks and saved_blocks != [block[:2] for block in self._limits.layout.blocks]:
            raise ValueError(
                f"This checkpoint has limits on {[*history.constraints]}, and the trainer on "
                f"{self._limits.names}. Give it the same keys on the same sides, in that order, or "
                f"delete {FILE} from the checkpoint, so that the multipliers start anew."
            )
        self.steering.resume(history)
        self._strength: float = state.get("strength", 0.0)  # the rms of the reward's advantages
        self._unread: dict[str, list[float]] = state.get("unread", {})  # since the last batch
        self._blind: dict[str, int] = state.get("blind", dict.fromkeys(self._limits.names, 0))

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
        """Return the limits' terms of the loss for this batch.

        The arrays run through all processes' completions. `progress` is for `Steering`.
        """
        limits = self._limits
        means = np.array([self._mean(key, costs) for key in limits.keys])
        is_infinite = np.isinf(means)
        if is_infinite.any():
            name = limits.names[is_infinite.argmax()]
            raise ValueError(f"The measure {name!r} is infinite. Return a finite number, or None.")
        weights = self.steering.weights(means, *progress)
        self._unread = {}
        self._update_strength(advantages)
        strength = self._strength or 1
        sides = limits.by_measure(limits.excesses(means) > 0)

        penalties = np.zeros(len(advantages))
        repulsion = np.zeros(len(advantages))
        coefficients = {}
        squared_weights = 1.0  # the reward's weight is 1
        for key, weight, side in zip(limits.keys, weights, sides, strict=True):
            limit = limits.limit_of(key, side)
            if key not in costs:
                # A token has about this share in its completion's advantage.
                length = max(mean_of(costs["length"]), 1)
                share = strength / math.sqrt(length)
                spread = math.sqrt(2 * max(limit, 1e-4)) if key == "kl" else 1
                coefficients[key] = weight * share / spread
                continue
            cost_advantages = advantages_of(costs[key], group_size)
            has_signal = cost_advantages.any()
            penalties += weight * strength * cost_advantages
            squared_weights += weight**2 * has_signal
            is_blind = bool(side) and not has_signal
            if is_blind:
                is_outside = side * (costs[key] - limit) > 0
                repulsion[is_outside] = strength
            self._watch(limits.name_of(key), is_blind)
        self.divisor = math.sqrt(squared_weights)
        return Mix(penalties, coefficients, repulsion)

    def _update_strength(self, advantages: Array) -> None:
        """Update the running mean of the rms of the reward's advantages, unless they are all 0."""
        rms = math.sqrt(np.mean(advantages**2))
        if not rms:
            return
        window = min(self.steering.history.watch.steps, _MEMORY) if self._strength else 1
        share = 1 / window
        self._strength += share * (rms - self._strength)

    def _mean(self, key: Key, costs: dict[Key, Array]) -> float:
        if key in costs:
            return mean_of(costs[key])
        if key not in self._unread:
            return math.nan
        tokens = self._unread.get(f"{key} tokens")  # earlier releases saved none
        return float(np.average(self._unread[str(key)], weights=tokens))

    def _watch(self, name: str, is_blind: bool) -> None:
        """Count the batches in a row that show no way back inside a limit, and warn of many."""
        self._blind[name] = self._blind[name] + 1 if is_blind else 0
        if self._blind[name] == _COLLAPSED:
            warn(
                f"The policy may have collapsed: {name!r} is outside its limit, and for "
                f"{_COLLAPSED} batches no two completions of a prompt have differed in it, so no "
                "sample shows the way back. Start from a checkpoint that meets it now and then, "
                'with a lower learning rate, more generations or at_least={"entropy": ...}, or '
                "give partial credit in the measure."
            )
