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

    def holds(self, probes: Sequence[Probe]) -> bool:
        """Return whether an earlier micro-batch has taken all these probes."""
        return all(probe in self._gradients for probe in probes)

    def add(self, gradients: dict[Probe, Gradient], probe_scale: float) -> None:
        """Add gradients that are `probe_scale` times too long. Empty their dict, to free them."""
        if gradients:
            self._probe_scale = probe_scale
        if len(gradients) == 2 and self._space.size > _LARGE and Probe(OBJECTIVE) in gradients:
            objective_gradient = gradients.pop(Probe(OBJECTIVE))
            self._average([objective_gradient])
            self._objective_norms = self._tensor_norms(objective_gradient)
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
        self._average(list(self._gradients.values()))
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

    def _average(self, gradients: list[Gradient]) -> None:
        """Replace each tensor by its mean over the processes. FSDP2 has done that already."""
        if self._replicas.count == 1 or self._space.sharded:
            return
        for gradient in gradients:
            for number, tensor in enumerate(gradient):  # autograd's own may share their memory
                gradient[number] = tensor.clone(memory_format=torch.contiguous_format)
        self._replicas.average_each_([tensor for gradient in gradients for tensor in gradient])

    def _tensor_norms(self, gradient: Gradient) -> Tensor:
        """Return the 1-norms and the 2-norms of a gradient's tensors."""
        space = self._space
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
