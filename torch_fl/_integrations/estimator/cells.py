"""Names the groups that are too small for a bound, before any training."""

import math

import numpy as np
from torch import Tensor

from torch_fl._core.warnings import warn
from torch_fl._verify.certify import PILOT

from .requirement import Requirement
from .windows import cell_sizes

_FEW = 10  # samples


def check_cells(requirement: Requirement, rows: Tensor) -> None:
    sizes = cell_sizes(requirement, rows.numpy())
    single = [name for name, size in sizes.items() if size == 1]
    if single and requirement.compares:
        raise ValueError(
            f"One sample decides {_listed(single)}. That rate can only be 0 or 1, and the bound "
            "would drag every group's along. Merge small groups, or cross fewer traits."
        )
    few = [name for name, size in sizes.items() if 0 < size < _FEW]
    if few:
        warn(
            f"Fewer than {_FEW} samples decide {_listed(few)}. The bound may cost much accuracy, "
            "and say little about new rows. Merge small groups, or cross fewer traits."
        )
    empty = [name for name, size in sizes.items() if size == 0]
    if empty:
        warn(f"No sample bears on {_listed(empty)}, which so has no bound. Merge small groups.")


def check_held_out_cells(requirement: Requirement, held_out: Tensor, confidence: float) -> None:
    """Refuse a cell that could not pass its test even if all its samples fell on the right side."""
    room = requirement.bound if requirement.kind in ("gap", "ceiling") else 1 - requirement.bound
    with np.errstate(divide="ignore"):
        tested = math.log(1 - confidence) / np.log1p(-room) if room else math.inf
    needed = tested / (1 - PILOT)
    sizes = cell_sizes(requirement, held_out.numpy())
    name = min(sizes, key=sizes.__getitem__)
    if sizes[name] < needed:
        raise ValueError(
            f"Only {sizes[name]} held-out samples bear on {name}. At {100 * confidence:g}% "
            f"confidence this bound takes at least {np.ceil(needed):,.0f}, and several times that "
            "for a useful model. Add data, merge small groups, loosen the bound, or leave out "
            "confidence."
        )


def smallest_cell(requirement: Requirement, rows: Tensor) -> str:
    sizes = {name: size for name, size in cell_sizes(requirement, rows.numpy()).items() if size}
    name = min(sizes, key=sizes.__getitem__)
    return f"The fewest samples, {sizes[name]:,}, decide {name}."


def _listed(names: list[str]) -> str:
    more = f" (and {len(names) - 3:,} more)" if len(names) > 3 else ""
    return ", and ".join(names[:3]) + more
