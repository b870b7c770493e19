"""The gradients that one step's probes have found, summed over its micro-batches."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fl._core.parameters.replicas import Replicas
from torch_fl._core.parameters.space import Space, reals
from torch_fl._core.torch_internals import norms

from ..law.probes import OBJECTIVE, Probe

_LARGE = 2**18  # elements, from which two probes are not held at once, nor a copy of a tensor

Gradient = list[Tensor]  # one tensor for each parameter


class ProbeGradients:
    """Holds each probe's gradient until the step, which needs its norms."""

    def __init__(self, space: Space, replicas: Replicas) -> None:
        self._space = space
        self._replicas = replicas
        self._gradients: dict[Probe, Gradient] = {}
        self._probe_scale = 1.0
        self._averaged_over = 1
        # On a large model, the first micro-batch's norms of ∇f stand in for its gradient.
        self._objective_norms: Tensor | None = None

    def wants(self, probe: Probe) -> bool:
        """Return whether a further micro-batch should take this probe."""
        return probe.target != OBJECTIVE or self._objective_norms is None

    def add(self, gradients: dict[Probe, Gradient], probe_scale: float) -> None:
        """Add gradients that are `probe_scale` times too long. Empty their dict, to free them."""
        if gradients:
            self._probe_scale = probe_scale
        if len(gradients) == 2 and self._space.size > _LARGE and Probe(OBJECTIVE) in gradients:
            self._objective_norms = self._tensor_norms(gradients.pop(Probe(OBJECTIVE)))
        for probe in list(gradients):
            gradient = gradients.pop(probe)
            if probe not in self._gradients:
                self._gradients[probe] = gradient
                continue
            total = self._gradients[probe]
            for number, held in enumerate(total):
                total[number] = held + gradient[number]
                gradient[number] = held.new_empty(0)  # so that only one tensor is held twice

    def norms(self, micro_batch_count: int, averaged_over: int) -> dict[Probe, Tensor]:
        """Return Σ |x| and Σ x² in each tensor, where x is a probe's sum over `averaged_over`."""
        self._averaged_over = averaged_over
        scaled_norms = {}
        if self._objective_norms is not None:
            scaled_norms[Probe(OBJECTIVE)] = self._objective_norms * micro_batch_count
        for probe, gradient in self._gradients.items():
            scaled_norms[probe] = self._tensor_norms(gradient)

        tables = {}
        for probe, scaled in scaled_norms.items():
            table = scaled / (averaged_over * self._probe_scale)
            table[1].square_()
            self._space.summed(table)
            tables[probe] = table
        return tables

    @torch.no_grad()
    def add_to_grad(self, weights: dict[Probe, float]) -> None:
        """Turn `.grad`: add these probes for each unit of its norm, and then restore that norm."""
        if not weights:
            return
        scale = self._averaged_over * self._probe_scale
        norm = self._grad_norm()
        for number, parameter in enumerate(self._space.params):
            if parameter.grad is None:
                continue
            grad = reals(parameter.grad)
            for probe, weight in weights.items():
                gradient = self._gradients[probe][number]
                grad.addcmul_(gradient, norm.to(parameter.device), value=weight / scale)
            if parameter.grad.is_sparse:
                parameter.grad = grad.to_sparse(parameter.grad.sparse_dim())

        factor = (norm / self._grad_norm()).nan_to_num(0)
        for grad in self._space.gradients():
            numbers = grad if grad.is_sparse else reals(grad)
            numbers.mul_(factor.to(grad.device))

    def _grad_norm(self) -> Tensor:
        squares = self._space.norms(self._space.gradients()).square().sum()
        return self._space.summed(squares).sqrt()

    def _tensor_norms(self, gradient: Gradient) -> Tensor:
        """Average a gradient over the processes, and return its tensors' 1-norms and 2-norms."""
        space = self._space
        if self._replicas.count > 1 and not space.sharded:
            for number, tensor in enumerate(gradient):
                contiguous = tensor.clone(memory_format=torch.contiguous_format)
                gradient[number] = self._replicas.average_(contiguous)
        both_orders = [
            *_long_norms(gradient, space.dtype, 1),
            *_long_norms(gradient, space.dtype, 2),
        ]
        return torch.stack([norm.to(space.device) for norm in both_orders]).view(2, -1)


def _long_norms(tensors: Gradient, dtype: torch.dtype, order: int) -> Sequence[Tensor]:
    """Return each tensor's norm. Long ones go in pieces, as one float32 sum would lose its end."""
    short_tensors = []
    for tensor in tensors:
        if tensor.numel() > _LARGE:
            pieces = tensor.reshape(-1).split(_LARGE)
            tensor = torch.stack(list(norms(pieces, dtype, order)))
        short_tensors.append(tensor)
    return norms(short_tensors, dtype, order)
