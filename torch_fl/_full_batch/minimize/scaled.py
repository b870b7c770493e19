"""A problem in other units, as an optimizer gets it."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.constraints.constraint import Constraint, named
from torch_fl._core.constraints.layout import Layout
from torch_fl._core.devices import like, to_host
from torch_fl._core.torch_internals import version
from torch_fl._core.types import Array

from .problem import Problem
from .units import Units


class Scaled:
    def __init__(self, problem: Problem, layout: Layout, units: Units, x: Tensor) -> None:
        self.units, self._problem, self._layout = units, problem, layout
        self.variable = (x / units.lengths).requires_grad_()
        sides = problem.lower / units.lengths, problem.upper / units.lengths
        self.bounds = sides if problem.is_bounded else None
        self._divisors = {
            block.name: torch.from_numpy(units.constraints[at]).view(block.shape)
            for block, at in zip(layout.blocks, layout.entries, strict=True)
        }
        self._last: tuple[int, Tensor, dict[str, Any]] | None = None

    def position(self) -> Tensor:
        return self.variable.detach() * self.units.lengths

    def evaluate(self) -> tuple[Tensor, dict[str, Any]]:
        """The loss and the constraints. The trial that a search accepted is not evaluated again."""
        if self._last is None or self._last[0] != version(self.variable):
            self._last = None
            loss, given = self._problem.evaluate(self.variable * self.units.lengths)
            constraints = {
                kind: [{name: self._divided(name, c)} for name, c in named(each, kind)]
                for kind, each in given.items()
                if each is not None
            }
            self._last = version(self.variable), loss / self.units.objective, constraints
        return self._last[1:]

    def forget(self) -> None:
        """Count the last evaluation as differentiated, and let its graph go."""
        self._problem.gradients += 1
        self._last = None

    def multipliers(self, by_name: dict[str, Tensor]) -> Array:
        """An optimizer's, as one vector in the user's units."""
        parts = [to_host(by_name[name]).ravel() for name in self._layout.names]
        joined = self._layout.project(np.concatenate([np.zeros(0), *parts]))
        return joined * self.units.objective / self.units.constraints

    def _divided(self, name: str, constraint: Constraint) -> Constraint:
        if name not in self._divisors or self._divisors[name].shape != constraint.value.shape:
            raise ValueError(
                f"Constraint {name!r} is new or has changed its shape. minimize needs the same "
                "constraints at every point: mask entries with Constraint(value, observed=...)."
            )
        divided = copy.copy(constraint)
        divisor = self._divisors[name].to(constraint.value.device)
        divided.value = constraint.value / divisor
        if constraint.measured is not None:
            divided.measured = like(constraint.measured, divisor).reshape(divisor.shape) / divisor
        if constraint._factors is not None:
            matrix, terms = constraint._factors
            divided._factors = matrix.to_dense().to(divisor) / divisor.view(-1, 1), terms
        return divided
