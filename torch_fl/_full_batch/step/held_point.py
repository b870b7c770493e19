"""Holds a point from `backward` to `step`, for as long as the gradients that go with it last."""

import weakref
from collections.abc import Callable

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torch_fl._core.autograd import traceless
from torch_fl._core.optimizer.point import Point
from torch_fl._core.torch_internals import local, version


class HeldPoint:
    """The point that `backward` has recorded, until a step takes it or its gradients are cleared.

    The optimizer hears of neither `model.zero_grad()` nor a step that a scaler skips. So this
    class watches one parameter's `.grad`. The point is stale once something other than a backward
    pass has changed that gradient, and all the gradients are zero.
    """

    def __init__(self) -> None:
        self._point: Point | None = None
        self._watched: Tensor | None = None
        self._seen_version = 0
        self._hooks: list[RemovableHandle] = []

    def hold(self, point: Point) -> None:
        """Keep `point`, and start to watch the gradients."""
        self.clear()
        params = point.space.params
        self._point = point
        self._watched = next((param for param in params if param.grad is not None), None)
        self._note_version()
        # No backward pass reaches a shard itself, so hooks on shards would never run.
        if self._watched is None or point.space.sharded:
            return
        # Whichever parameter a plain backward pass reaches first, it has changed no gradient yet.
        before_accumulation = _weak_hook(self._drop_if_cleared)
        after_accumulation = _weak_hook(self._note_version)
        self._hooks = [param.register_hook(before_accumulation) for param in params]
        self._hooks.append(self._watched.register_post_accumulate_grad_hook(after_accumulation))

    def current(self) -> Point | None:
        """Return the point that another `backward` call adds to, if there is one."""
        self._drop_if_cleared()
        return self._point

    def take(self) -> Point | None:
        """Return the point for a step, if there is one, and stop holding it.

        Gradients of zero do not make the point stale here, as clipping can leave them so.
        """
        point = self._point
        watched_is_cleared = self._watched is not None and self._watched.grad is None
        self.clear()
        if point is not None and watched_is_cleared and not point.space.gradients():
            return None
        return point

    def clear(self) -> None:
        """Drop the point and the hooks."""
        for hook in self._hooks:
            hook.remove()
        self._hooks = []
        self._point = None
        self._watched = None

    def _note_version(self) -> None:
        if self._watched is not None and self._watched.grad is not None:
            self._seen_version = version(self._watched.grad)

    def _drop_if_cleared(self) -> None:
        if self._point is None or self._watched is None:
            return
        watched_grad = self._watched.grad
        if watched_grad is not None and version(watched_grad) == self._seen_version:
            return
        grads = self._point.space.gradients()
        if not any(local(grad).to_dense().any() for grad in grads):
            self._point = None
            self._watched = None
        self._note_version()


def _weak_hook(method: Callable[[], None]) -> Callable[[Tensor], None]:
    """Return a hook that calls `method` without keeping its optimizer alive.

    The hook ignores the extra backward passes that another optimizer takes.
    """
    reference = weakref.WeakMethod(method)

    def hook(_: Tensor) -> None:
        live_method = reference()
        if live_method is not None and not traceless.is_under_way():
            live_method()

    return hook
