"""Holds a point from `backward` to `step`, for as long as the gradients that go with it last."""

import weakref
from typing import Any

from torch import Tensor

from .._torch_internals import local, version
from .point import Point


class HeldPoint:
    """`model.zero_grad()` and a step that a scaler skips never reach the optimizer.

    So this watches `.grad` itself: once that was cleared, the point is stale.
    """

    def __init__(self) -> None:
        self._point: Point | None = None
        self._watched: Tensor | None = None
        self._seen_version = 0
        self._hook: Any = None

    def hold(self, point: Point) -> None:
        self.clear()
        self._point = point
        self._watched = next((p for p in point.space.params if p.grad is not None), None)
        if self._watched is not None and self._watched.grad is not None:
            self._seen_version = version(self._watched.grad)
            me = weakref.ref(self)

            def before_any_backward(_: Tensor) -> None:
                # Only this gradient is sure to be untouched by the pass that is under way.
                if (held := me()) is not None and held._watched is not None:
                    held._drop_if_cleared([held._watched])

            self._hook = self._watched.register_hook(before_any_backward)

    def current(self) -> Point | None:
        """The point that another `backward` call adds to."""
        if self._point is not None:
            self._drop_if_cleared(self._point.space.params)
        return self._point

    def take(self) -> Point | None:
        """The point for a step. Gradients of zero count as real here, as clipping leaves them."""
        point = self._point
        gone = self._watched is not None and self._watched.grad is None
        self.clear()
        if point is not None and gone and all(p.grad is None for p in point.space.params):
            return None
        return point

    def clear(self) -> None:
        if self._hook is not None:
            self._hook.remove()
        self._point = self._watched = self._hook = None

    def _drop_if_cleared(self, params: list[Tensor]) -> None:
        if self._watched is None:
            return
        grad = self._watched.grad
        if grad is not None and version(grad) == self._seen_version:
            return
        if not any(p.grad is not None and local(p.grad).to_dense().any() for p in params):
            self._point = self._watched = None
