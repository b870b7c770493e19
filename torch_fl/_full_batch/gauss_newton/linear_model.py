"""The step's model: min ‖b + A d‖² + μ‖d‖² in a box, where some rows count only if positive."""

import torch
from torch import Tensor

from torch_fl._core.parameters.bounds import Box

from .normal import DampedSystem

_NEWTON_STEPS = 30  # each lowers the model, so the last is a fair step even if it is not the best
_LENGTHS = 0.5 ** torch.arange(24, dtype=torch.float64)


class LinearModel:
    def __init__(self, matrix: Tensor, one_sided: Tensor, room: Box | None) -> None:
        self.matrix, self._one_sided, self._room = matrix, one_sided, room
        self._system = DampedSystem(matrix, int((one_sided.cumsum(0) == 0).sum()))

    def counted(self, values: Tensor) -> Tensor:
        return values.where(~self._one_sided | (values > 0), 0)

    def fall(self, before: Tensor, change: Tensor) -> Tensor:
        """Of the sum of squares, without the rounding of a difference between two such sums."""
        old, new = self.counted(before), self.counted(before + change)
        change = change.where((old != 0) & (new != 0), new - old)
        return -(change * (old + new)).sum(-1)

    def solve(self, b: Tensor, damping: float, start: Tensor | None = None) -> Tensor:
        """Newton's method on the pieces of this piecewise quadratic function."""
        matrix = self.matrix
        move = matrix.new_zeros(matrix.shape[1]) if start is None else start
        if self._room is None and not self._one_sided.any():
            return self._system.solve(b, ~self._one_sided, move == move, damping)
        last = None
        for _ in range(_NEWTON_STEPS):
            values = b + matrix @ move
            rows = ~self._one_sided | (values > 0)
            held = self.leaves(move, -(self.counted(values) @ matrix + damping * move))
            if last is not None and last.equal(torch.cat([rows, held])):
                break
            asked = torch.cat([rows, held])
            while True:
                fixed = move * held
                target = fixed + self._system.solve(b + matrix @ fixed, rows, ~held, damping)
                if not (leaving := self.leaves(move, target - move) & ~held).any():
                    break
                held = held | leaving
            if (moved := self._towards(move, target, values, damping)) is None:
                break
            move, last = moved, asked if moved.equal(target) else None
        return move

    def leaves(self, move: Tensor, direction: Tensor) -> Tensor:
        """The variables that are at a bound, and that this direction does not take inside."""
        if self._room is None:
            return torch.zeros_like(move, dtype=torch.bool)
        lower, upper = self._room
        return ((move <= lower) & (direction <= 0)) | ((move >= upper) & (direction >= 0))

    def _towards(
        self, move: Tensor, target: Tensor, values: Tensor, damping: float
    ) -> Tensor | None:
        """The best of some points on the way to `target`, or None if none is better than `move`."""
        direction, lengths = target - move, _LENGTHS.to(move.device)[:, None]
        if self._room is None:
            points = torch.lerp(move, target, lengths)
            changes = lengths * (self.matrix @ direction)
        else:
            walls = torch.where(direction > 0, *self._room[::-1])
            reach = ((walls - move) / direction).where(direction != 0, torch.inf)
            lengths = torch.cat([lengths, reach.min().clamp(max=1).view(1, 1)])
            points = walls.where(lengths >= reach, torch.lerp(move, target, lengths))
            changes = (points - move) @ self.matrix.T
        falls = self.fall(values, changes) - damping * ((points - move) * (points + move)).sum(1)
        best = int(falls.argmax())
        return points[best] if falls[best] > 0 else None
