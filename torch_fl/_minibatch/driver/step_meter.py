"""Measures how far one step of an optimizer moves the parameters."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_fl._core.devices import like
from torch_fl._core.parameters.space import Space, reals
from torch_fl._core.torch_internals import never_compiled

_SAMPLE = 1024  # elements of each tensor, or up to twice as many


class StepMeter:
    """Is made before a step and read after it. It copies only a sample of each tensor."""

    def __init__(self, space: Space, group_lrs: list[float]) -> None:
        self._space = space
        self._lrs = [group_lrs[number] for number in space.group_numbers]
        self._before = self._sample()

    @never_compiled
    def steps_per_lr(self) -> Tensor:
        """Return each tensor's Σ Δ² / Σ |Δ| over its lr. Elements that stay put do not count."""
        moves = (self._sample() - self._before).abs()
        squares, sizes = self._space.summed(torch.stack([moves.square().sum(1), moves.sum(1)]))
        return squares / (sizes * like(self._lrs, sizes))

    @torch.no_grad()
    def _sample(self) -> Tensor:
        """Return a row of elements for each tensor, padded with zeros."""
        rows = []
        for parameter in self._space.params:
            elements = reals(parameter).reshape(-1)
            if len(elements) >= 2 * _SAMPLE:
                spacing = len(elements) // _SAMPLE | 1  # odd, so that it visits many columns
                elements = elements[::spacing]
            rows.append(elements.to(self._space.no_rows))
        return pad_sequence(rows, batch_first=True)
