"""What the user's functions return at one point, before any sum or scaling."""

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.constraints.constraint import named
from torch_fl._core.devices import to_host
from torch_fl._core.types import Array

from .foreign import STAY_IN_TORCH
from .problem import Problem


class Reading:
    """`outputs` has the tensors with a graph by name, and `values` their entries as one vector."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.x = x
        self._problem = problem
        self._is_differentiated = False
        self._leaf = x.clone().requires_grad_()
        with torch.enable_grad():
            main, constraints = problem.evaluate(self._leaf.clone())
        if isinstance(main, Tensor) and not main.requires_grad:
            raise ValueError(f"Autograd finds no gradient of {problem.name}. {STAY_IN_TORCH}")
        outputs = {problem.name: main}
        for kind, given in constraints.items():
            for name, constraint in () if given is None else named(given, kind):
                if constraint.measured is not None:  # its value only lends a gradient
                    continue
                outputs[f"constraint {name!r}"] = constraint.value
        # The optimizers explain what is wrong with any other output.
        self.outputs = {name: each for name, each in outputs.items() if _is_differentiable(each)}
        parts = [to_host(each).ravel() for each in self.outputs.values()]
        self.values = np.concatenate([np.zeros(0), *parts])

    def gradient(self, weights: Array) -> Array:
        """Return the flat gradient of the weighted sum of `values`."""
        self._problem.gradients += not self._is_differentiated
        self._is_differentiated = True
        sources = list(self.outputs.values())
        sizes = [each.numel() for each in sources]
        seeds = torch.from_numpy(weights)[None].split(sizes, dim=1)
        recorder = self._problem.recorder
        space = recorder.space([{"params": [self._leaf]}])
        rows = recorder.averaged_rows(sources, 1, lambda _: seeds, space)
        return to_host(rows.matrix[0])


def _is_differentiable(output: object) -> bool:
    return isinstance(output, Tensor) and output.requires_grad and output.is_floating_point()
