"""The trainable parameters, seen as one flat vector."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..devices import like, to_device, to_host, widest_float
from ..torch_internals import is_sharded, local, norms
from ..types import Array
from .bounds import Box

Groups = Sequence[dict[str, Any]]  # of parameters


def reals(tensor: Tensor) -> Tensor:
    """This process's part, dense, and with each complex number as two real ones."""
    part = local(tensor)
    part = part if part.layout == torch.strided else part.to_dense()
    return torch.view_as_real(part.resolve_conj()) if part.is_complex() else part


def first_parameter(groups: Groups) -> Tensor:
    """Any group may be empty, as when `Trainer` sorts a few parameters by their weight decay."""
    return next((p for group in groups for p in group["params"]), torch.empty(0))


def any_gradient(groups: Groups) -> bool:
    return any(p.grad is not None for group in groups for p in group["params"])


class Space:
    """Under FSDP2 the vector is this process's shard, and `total` sums over the shards."""

    def __init__(self, groups: Groups) -> None:
        everything = [(p, number) for number, group in enumerate(groups) for p in group["params"]]
        self.trainable = [at for at, (p, _) in enumerate(everything) if p.requires_grad]
        if not self.trainable:
            raise ValueError("No parameter requires a gradient. Unfreeze at least one.")
        self.params: list[Tensor] = [everything[at][0] for at in self.trainable]
        self.group_numbers = [everything[at][1] for at in self.trainable]
        self.sizes = [reals(p).numel() for p in self.params]
        self.size = sum(self.sizes)
        self.whole_sizes = [p.numel() * (1 + p.is_complex()) for p in self.params]
        self.whole_size = sum(self.whole_sizes)
        self.device = self.params[0].device
        self._is_spread = any(p.device != self.device for p in self.params)
        self.dtype = reduce(
            torch.promote_types, (p.dtype.to_real() for p in self.params), torch.float32
        )
        self.eps = torch.finfo(self.dtype).eps
        self.shard_groups = _shard_groups(self.params)
        self.shard_count = math.prod(map(dist.get_world_size, self.shard_groups))
        self.sharded = is_sharded(self.params[0])
        self._is_plain = all(reals(p) is p for p in self.params)
        self.no_rows = torch.empty(0, self.size, dtype=self.dtype, device=self.device)

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """A new vector from a tensor for each parameter. None stands for zeros."""
        parts = [
            torch.zeros(size, dtype=self.dtype, device=self.device)
            if tensor is None
            else reals(tensor).reshape(-1).to(self.device, self.dtype)
            for tensor, size in zip(tensors, self.sizes, strict=True)
        ]
        return torch.cat(parts)

    def split(self, vector: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each parameter's local tensor, beside its part of `vector`."""
        pairs = zip(map(reals, self.params), vector.split(self.sizes), strict=True)
        return [(p, part.view(p.shape).to(p.device)) for p, part in pairs]

    def position(self) -> Tensor:
        return self.flatten(self.params)

    def gradient(self) -> Tensor:
        return self.flatten([p.grad for p in self.params])

    def gradients(self) -> list[Tensor]:
        grads = [p.grad for p in self.params]
        return [grad for grad in grads if grad is not None]

    def assign(self, vector: Tensor) -> None:
        for p, part in self.split(vector):
            p.copy_(part)
        torch.clear_autocast_cache()

    def descend(self, vector: Tensor, groups: Groups) -> None:
        """x ← x − lr `vector`."""
        for (p, part), lr in zip(self.split(vector), self.per_parameter(groups, "lr"), strict=True):
            p.add_(part, alpha=-float(lr))

    def per_parameter(self, groups: Groups, key: str) -> list[Any]:
        return [groups[number][key] for number in self.group_numbers]

    def setting(self, groups: Groups, key: str) -> Tensor:
        """A numeric setting of the groups for each element; one number where all agree."""
        values = [float(value) for value in self.per_parameter(groups, key)]
        full = self.no_rows.new_full
        if len(set(values)) == 1:
            return full((), values[0])
        return torch.cat([full((n,), v) for n, v in zip(self.sizes, values, strict=True)])

    def box(self, groups: Groups) -> Box | None:
        if all(group.get("bounds") is None for group in groups):
            return None
        pairs = [pair or (-math.inf, math.inf) for pair in self.per_parameter(groups, "bounds")]
        lower, upper = (
            self.flatten(
                [
                    like(pair[side], reals(p)).expand(reals(p).shape)
                    for p, pair in zip(self.params, pairs, strict=True)
                ]
            )
            for side in (0, 1)
        )
        return lower, upper

    def summed(self, partial: Tensor) -> Tensor:
        for group in self.shard_groups:
            dist.all_reduce(partial, group=group)
        return partial

    def total(self, partial: Tensor) -> Array:
        return to_host(self.summed(partial))

    def dot(self, a: Tensor, b: Tensor) -> float:
        return float(self.total(torch.dot(a, b)))

    def norms(self, tensors: Sequence[Tensor], dtype: torch.dtype | None = None) -> Tensor:
        """The Euclidean norm of each tensor's local part."""
        parts = [t.coalesce().values() if t.is_sparse else t for t in tensors]
        parts = parts if self._is_plain else list(map(reals, parts))
        each = norms(parts or [torch.zeros(1, device=self.device)], dtype or self.dtype)
        return torch.stack(
            [norm.to(self.device) for norm in each] if self._is_spread else tuple(each)
        )

    def norm(self, tensors: Sequence[Tensor]) -> float:
        """The Euclidean norm of all the tensors together. Finite if all their elements are."""
        # Squares can overflow where elements do not.
        for dtype in (self.dtype, widest_float(self.device)):
            each = self.norms(tensors, dtype)
            norm = math.hypot(*each.tolist())
            if self.sharded:
                norm = math.sqrt(self.total(to_device(norm * norm, self.device)))
            if norm != math.inf:
                break
        return norm


def _shard_groups(params: list[Tensor]) -> list[Any]:
    """The process groups over which the parameters are sharded."""
    layouts = {
        (p.device_mesh, tuple(not place.is_replicate() for place in p.placements))  # type: ignore[attr-defined]
        if is_sharded(p)
        else None
        for p in params
    }
    if len(layouts) > 1:
        raise ValueError(
            "Some parameters are sharded and others are not, or not over the same mesh. Under "
            "FSDP2, shard the root module too. Under tensor parallelism, use Lagrangian."
        )
    layout = layouts.pop()
    if layout is None:
        return []
    mesh, sharded = layout
    return [mesh.get_group(axis) for axis, is_split in enumerate(sharded) if is_split]
