"""Metrics T for the step −T(∇f + Jᵀλ). The learning rate is part of T."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..devices import to_host
from ..parameters.space import Space
from ..types import Array
from .jacobian import Jacobian

DENSE_UP_TO = 1000  # parameters for which an n × n matrix is cheap


class Metric(Protocol):
    def apply(self, vector: Tensor) -> Tensor:
        """T `vector`."""

    def gram(self, jacobian: Jacobian, gradient: Tensor) -> Array:
        """A T Aᵀ, where A is J with `gradient` as one more row."""


@dataclass
class Diagonal:
    diagonal: Tensor  # a vector, or one number

    def apply(self, vector: Tensor) -> Tensor:
        return vector * self.diagonal

    def gram(self, jacobian: Jacobian, gradient: Tensor) -> Array:
        return jacobian.gram(self.diagonal, gradient[None])


@dataclass
class Dense:
    """T = root rootᵀ, in float64."""

    root: Tensor

    def apply(self, vector: Tensor) -> Tensor:
        return (self.root @ (vector.double() @ self.root)).to(vector.dtype)

    def gram(self, jacobian: Jacobian, gradient: Tensor) -> Array:
        scaled = torch.cat([jacobian.rows, gradient[None]]).double() @ self.root
        return jacobian.mixed(jacobian.mixed(to_host(scaled @ scaled.T)).T)


class LowRank:
    """The inverse of D⁻¹ − Wᵀ C⁻¹ W, by Woodbury's identity. A zero in D holds a variable fixed."""

    def __init__(self, diagonal: Tensor, pairs: Tensor, core: Array, space: Space) -> None:
        self.diagonal = diagonal
        self.core = core
        self.pairs = Jacobian(pairs, None, space)
        self._inner: Array | None = None  # C − W D Wᵀ, a by-product of `gram`

    def apply(self, vector: Tensor) -> Tensor:
        if self._inner is None:
            self._inner = self.core - self.pairs.gram(self.diagonal)
        weights = np.linalg.solve(self._inner, self.pairs.times(vector * self.diagonal))
        return self.pairs.add_transposed(vector, weights).mul_(self.diagonal)

    def gram(self, jacobian: Jacobian, gradient: Tensor) -> Array:
        joint = jacobian.gram(self.diagonal, gradient[None], self.pairs.rows)
        split = len(joint) - len(self.core)
        self._inner = self.core - joint[split:, split:]
        cross = joint[split:, :split]
        return joint[:split, :split] + cross.T @ np.linalg.solve(self._inner, cross)

    def coupling(self, vector: Tensor) -> Tensor:
        """−Wᵀ C⁻¹ W `vector`: the part of T⁻¹ `vector` that is not diagonal."""
        weights = np.linalg.solve(self.core, self.pairs.times(vector))
        return self.pairs.add_transposed(torch.zeros_like(vector), -weights)

    def restricted(self, free: Tensor) -> LowRank:
        return LowRank(self.diagonal * free, self.pairs.rows, self.core, self.pairs.space)
