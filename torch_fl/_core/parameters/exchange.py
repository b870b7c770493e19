"""Gives all processes the same values of each call's loss and constraints."""

import zlib

import numpy as np
from torch import Tensor

from ..constraints.evaluation import Evaluation
from ..constraints.samples import joined
from ..devices import like, to_device, to_host, widest_float
from ..types import Array
from .replicas import Replicas
from .space import Space

_DIGEST_BITS = 32
_HEADER_SIZE = 1 + _DIGEST_BITS  # whether the input was refused, and a digest of its form


class Exchange:
    """Averages each call's numbers by one reduction, which need not be read until the step.

    The buffer has a length on which the processes have agreed, whatever each one was given. So a
    process with other constraints, or with bad input, cannot make the reduction itself fail.
    """

    def __init__(self, replicas: Replicas) -> None:
        self._replicas = replicas
        self._capacity: int | None = None  # the entries that fit into the buffer

    def refuse(self, space: Space) -> None:
        """Tell the others that this process's input was refused, so that they stop too."""
        self._summed(np.eye(_HEADER_SIZE)[0], None, space)

    def share(self, evaluation: Evaluation, space: Space) -> None:
        """Replace the values by their means over the processes that observed them.

        `evaluation.header` is left to be checked, by `check_header`, when it is read.
        """
        count = self._replicas.count
        size = evaluation.layout.size
        header = _header(evaluation, space)
        if self._capacity is None or size > self._capacity:
            first_round = self._summed(header, None, space)
            evaluation.check_header(to_host(first_round[:_HEADER_SIZE] / count))
            self._capacity = size

        sums = self._summed(header, evaluation, space)
        lengths = [_HEADER_SIZE, 1, self._capacity, self._capacity]
        header_sums, loss, values, observers = sums.split(lengths)
        observers = observers[:size]
        divisor = observers.clamp(min=1)
        is_seen_here = 1 if evaluation.seen is None else evaluation.seen.to(sums.device)
        evaluation.header = header_sums / count
        evaluation.shown_loss = loss[0] / count
        evaluation.shown = (values[:size] / divisor).to(evaluation.shown)
        evaluation.seen = (observers > 0).to(evaluation.shown.device)
        evaluation.share_on_device = (is_seen_here * count / divisor).to(evaluation.shown)
        if evaluation.samples:
            self._share_samples(evaluation)

    def _share_samples(self, evaluation: Evaluation) -> None:
        evaluation.read()
        everyone = self._replicas.gathered(evaluation.observations)
        evaluation.observations = joined(sum(everyone, []))
        for samples in evaluation.samples:  # their gradients add up, where the others' average
            samples.share = samples.share * self._replicas.count

    def _summed(self, header: Array, evaluation: Evaluation | None, space: Space) -> Tensor:
        """Return the sums of the header, the loss, the values, and whether each was observed."""
        capacity = self._capacity or 0
        padded = np.pad(header, (0, 1 + 2 * capacity))
        buffer = to_device(padded, space.device, widest_float(space.device))
        if evaluation is not None:
            _, loss, values, seen = buffer.split([_HEADER_SIZE, 1, capacity, capacity])
            size = evaluation.layout.size
            loss.copy_(evaluation.shown_loss)
            values[:size] = like(evaluation.shown, buffer)
            seen[:size] = 1 if evaluation.seen is None else like(evaluation.seen, buffer)
        return self._replicas.sum_(buffer)


def _header(evaluation: Evaluation, space: Space) -> Array:
    """Return 0 and then the digest's bits. Their mean is whole only if all processes agree."""
    kinds = evaluation.layout.blocks, [seen[:4] for seen in evaluation.observations]
    graphs = [source.requires_grad for source in evaluation.all_sources if space.sharded]
    digest = zlib.crc32(repr((kinds, graphs)).encode() + evaluation.gains.tobytes())
    bits = digest >> np.arange(_DIGEST_BITS) & 1
    return np.append(0.0, bits)
