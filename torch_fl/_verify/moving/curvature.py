"""A limited-memory BFGS estimate H of the inverse of the Lagrangian's Hessian."""

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torch_fl._core.parameters.space import Space
from torch_fl._core.types import Array

from .linearization import Linearization

_FLAT = 1e-3  # the cosine of a step and its gradient's change, below which it shows no curvature


class InverseHessian:
    """In Byrd, Nocedal and Schnabel's compact form, H = γI + Wᵀ M W.

    W has the last steps s as rows, and then the changes y that they made to the gradient.

    Attributes:
        scale: γ, the step for each unit of gradient along directions that no pair has seen.
    """

    def __init__(self, space: Space, scale: float, history: int) -> None:
        self.scale = scale
        self._space = space
        self._history = history
        self._steps: list[Tensor] = []
        self._changes: list[Tensor] = []
        self._core: Array = np.zeros((0, 0))  # M

    def forget(self) -> None:
        self._steps = []
        self._changes = []

    def learn(self, step: Tensor, change: Tensor) -> None:
        """Take a step and its change in the gradient. If it shows no curvature, double γ."""
        dot = self._space.dot
        curvature = dot(step, change)
        if not curvature > _FLAT * (dot(step, step) * dot(change, change)) ** 0.5:
            self.scale *= 2
        else:
            self.scale = curvature / dot(change, change)
            length = dot(step, step) ** 0.5
            self._steps.append(step / length)
            self._changes.append(change / length)
        if len(self._steps) > self._history:
            del self._steps[0], self._changes[0]
        if self._steps:
            self._core = self._new_core()

    def gram(self, linear: Linearization) -> Array:
        """Return J H Jᵀ, for the rows J of a linearization."""
        if not self._steps:
            return self.scale * linear.gram
        products = linear.products(self._steps + self._changes)
        return self.scale * linear.gram + products @ self._core @ products.T

    def times(self, gradient: Tensor) -> Tensor:
        """Return H times a gradient."""
        result = self.scale * gradient
        if self._steps:
            rows = self._steps + self._changes
            weights = self._core @ self._products(rows, [gradient])[:, 0]
            for weight, row in zip(weights, rows, strict=True):
                result.add_(row, alpha=weight)
        return result

    def _new_core(self) -> Array:
        step_changes = self._products(self._steps, self._changes)
        change_changes = self._products(self._changes, self._changes)
        inverse = linalg.solve_triangular(np.triu(step_changes), np.eye(len(step_changes)))
        middle = np.diag(step_changes.diagonal()) + self.scale * change_changes
        corner = -self.scale * inverse
        return np.block([[inverse.T @ middle @ inverse, corner.T], [corner, 0 * corner]])

    def _products(self, left: list[Tensor], right: list[Tensor]) -> Array:
        """Return the dot product of each vector on the left with each on the right."""
        table = torch.stack([torch.dot(a, b) for a in left for b in right])
        return self._space.total(table).reshape(len(left), len(right))
