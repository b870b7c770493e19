"""Growing an orthonormal basis, one vector at a time."""

from torch import Tensor


def new_direction(vector: Tensor, basis: Tensor, shortest: Tensor) -> Tensor | None:
    """The unit vector along what the rows of `basis` leave of `vector`. None if too short."""
    for _ in range(2):  # the second time takes out the first one's rounding
        vector = vector - (basis @ vector) @ basis
    length = vector.norm()
    return vector / length if length > shortest else None
