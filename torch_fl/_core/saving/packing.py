"""Nested state as one JSON string and one tensor of bytes, and back.

torch's checkpoint tools take dicts and lists apart, and fill in only the entries that the live
optimizer has already. They leave these two leaves whole.
"""

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

Packed = tuple[str, Tensor]


def pack(state: dict[str, Any], device: torch.device) -> Packed:
    chunks = [torch.zeros(0, dtype=torch.uint8, device=device)]

    def describe(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        is_array = isinstance(value, np.ndarray)
        tensor = torch.tensor(value, device="cpu") if is_array else value.detach()
        flat = tensor.new_empty(tensor.numel()).copy_(tensor.reshape(-1))
        chunks.append(flat.view(torch.uint8).to(device))  # as bytes, for devices without float64
        return {"$": [is_array, str(tensor.dtype).removeprefix("torch."), list(tensor.shape)]}

    return json.dumps(state, default=describe), torch.cat(chunks)


def unpack(packed: Packed, device: torch.device) -> dict[str, Any]:
    text, rest = packed

    def revive(entry: dict[str, Any]) -> Any:
        nonlocal rest
        if not isinstance(entry.get("$"), list):
            return entry
        is_array, dtype, shape = entry["$"]
        tensor = torch.empty(
            shape, dtype=getattr(torch, dtype), device="cpu" if is_array else device
        )
        tensor.view(-1).view(torch.uint8).copy_(rest[: tensor.nbytes])
        rest = rest[tensor.nbytes :]
        return tensor.numpy() if is_array else tensor

    return json.loads(text, object_hook=revive)
