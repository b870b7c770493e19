"""The step's model: min ‖b + A d‖² + μ‖d‖² in a box, where some rows count only if positive."""

import torch
from torch import Tensor

from torch_fl._core.parameters.bounds import Box

from .normal import DampedSystem

_NEWTON_STEPS = 30  # each lowers the model, so the last is a fair step even if it is not the best
_LENGTHS = 0.5 ** torch.arange(24, dtype=torch.float64, device="cpu")


class LinearModel:
    def __init__(self, matrix: Tensor, one_sided: Tensor, room: Box | None) -> None:
        self.matrix = matrix
        self._one_sided = one_sided
        self._room = room
        leading_two_sided = int((one_sided.cumsum(0) == 0).sum())
        self._system = DampedSystem(matrix, leading_two_sided)

    def counted(self, values: Tensor) -> Tensor:
        """Return the values, with 0 for each one-sided row that is not positive."""
        return values.where(~self._one_sided | (values > 0), 0)

    def fall(self, before: Tensor, change: Tensor) -> Tensor:
        """Return the fall in the sum of squares, without the rounding of subtracting two sums."""
        old = self.counted(before)
        new = self.counted(before + change)
        counts_in_both = (old != 0) & (new != 0)
        change = change.where(counts_in_both, new - old)
        return -(change * (old + new)).sum(-1)

    def solve(self, b: Tensor, damping: float, start: Tensor | None = None) -> Tensor:
        """Return the move that minimizes the model, by Newton's method on its quadratic pieces."""
        matrix = self.matrix
        move = matrix.new_zeros(matrix.shape[1]) if start is None else start
        if self._room is None and not self._one_sided.any():
            return self._system.solve(b, ~self._one_sided, ~move.isnan(), damping)
        solved_set = None  # the last active set, if its whole Newton step was taken
        for _ in range(_NEWTON_STEPS):
            values = b + matrix @ move
            rows = ~self._one_sided | (values > 0)
            gradient = self.counted(values) @ matrix + damping * move
            held = self.leaves(move, -gradient)
            active_set = torch.cat([rows, held])
            if solved_set is not None and solved_set.equal(active_set):
                break
            while True:
                fixed = move * held
                target = fixed + self._system.solve(b + matrix @ fixed, rows, ~held, damping)
                leaving = self.leaves(move, target - move) & ~held
                if not leaving.any():
                    break
                held = held | leaving
            moved = self._towards(move, target, values, damping)
            if moved is None:
                break
            move = moved
            solved_set = active_set if moved.equal(target) else None
        return move

    def leaves(self, move: Tensor, direction: Tensor) -> Tensor:
        """Return which variables are at a bound that this direction does not move away from."""
        if self._room is None:
            return torch.zeros_like(move, dtype=torch.bool)
        lower, upper = self._room
        leaves_below = (move <= lower) & (direction <= 0)
        leaves_above = (move >= upper) & (direction >= 0)
        return leaves_below | leaves_above

    def _towards(
        self, move: Tensor, target: Tensor, values: Tensor, damping: float
    ) -> Tensor | None:
        """Return the best of some points on the way to `target`, or None if none beats `move`."""
        direction = target - move
        lengths = _LENGTHS.to(move.device)[:, None]
        if self._room is None:
            points = torch.lerp(move, target, lengths)
            changes = lengths * (self.matrix @ direction)
        else:
            lower, upper = self._room
            walls = torch.where(direction > 0, upper, lower)
            reach = ((walls - move) / direction).where(direction != 0, torch.inf)
            to_first_wall = reach.min().clamp(max=1)
            lengths = torch.cat([lengths, to_first_wall.view(1, 1)])
            points = walls.where(lengths >= reach, torch.lerp(move, target, lengths))
            changes = (points - move) @ self.matrix.T
        squared_norm_changes = ((points - move) * (points + move)).sum(1)
        falls = self.fall(values, changes) - damping * squared_norm_changes
        best = int(falls.argmax())
        return points[best] if falls[best] > 0 else None
