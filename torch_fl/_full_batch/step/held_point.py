"""Holds a point from `backward` to `step`, for as long as the gradients that go with it last."""

import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_fl._core.autograd import traceless
from torch_fl._core.optimizer.point import Point
from torch_fl._core.torch_internals import local, version


class HeldPoint:
    """`model.zero_grad()` and a step that a scaler skips never reach the optimizer.

    So this watches `.grad` itself. The point is stale once something other than a backward pass
    has changed one gradient, and has left all of them zero.
    """

    def __init__(self) -> None:
        self._point: Point | None = None
        self._watched: Tensor | None = None
        self._seen_version = 0
        self._hooks: list[Any] = []

    def hold(self, point: Point) -> None:
        self.clear()
        self._point, params = point, point.space.params
        self._watched = next((p for p in params if p.grad is not None), None)
        self._note_version()
        if self._watched is not None and not point.space.sharded:  # no pass reaches a shard itself
            # Whichever parameter a plain backward pass reaches first, it has changed none yet.
            before, after = _weakly(self._drop_if_cleared), _weakly(self._note_version)
            self._hooks = [p.register_hook(before) for p in params]
            self._hooks.append(self._watched.register_post_accumulate_grad_hook(after))

    def current(self) -> Point | None:
        """The point that another `backward` call adds to."""
        self._drop_if_cleared()
        return self._point

    def take(self) -> Point | None:
        """The point for a step. Gradients of zero count as real here, as clipping leaves them."""
        point = self._point
        gone = self._watched is not None and self._watched.grad is None
        self.clear()
        return None if point is not None and gone and not point.space.gradients() else point

    def clear(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._point, self._watched, self._hooks = None, None, []

    def _note_version(self) -> None:
        if self._watched is not None and self._watched.grad is not None:
            self._seen_version = version(self._watched.grad)

    def _drop_if_cleared(self) -> None:
        if self._point is None or self._watched is None:
            return
        grad = self._watched.grad
        if grad is not None and version(grad) == self._seen_version:
            return
        if not any(local(grad).to_dense().any() for grad in self._point.space.gradients()):
            self._point = self._watched = None
        self._note_version()


def _weakly(method: Callable[[], None]) -> Callable[[Tensor], None]:
    """A hook that keeps no optimizer alive, and ignores another optimizer's extra passes."""
    reference = weakref.WeakMethod(method)

    def hook(_: Tensor) -> None:
        if (live := reference()) is not None and not traceless.is_under_way():
            live()

    return hook
