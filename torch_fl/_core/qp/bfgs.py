"""Damped BFGS estimates of the Lagrangian's Hessian B, kept in a method's state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..parameters.space import Space
from .jacobian import Jacobian
from .metric import Dense, LowRank


def _damped(s: Tensor, y: Tensor, bs: Tensor) -> Tensor:
    """Powell's damping: mix B s into y, so that B stays positive definite."""
    modelled = float(s.dot(bs))  # autocast would round `@`
    seen = float(s.dot(y))
    if seen >= 0.2 * modelled:
        return y
    return torch.lerp(bs, y, 0.8 * modelled / (modelled - seen))


class DenseBFGS:
    def __init__(self, state: dict[str, Any], space: Space) -> None:
        self._state = state
        self._space = space

    def forget(self) -> None:
        self._state.pop("hessian", None)

    def is_blank(self) -> bool:
        return "hessian" not in self._state

    def learn(self, s: Tensor, y: Tensor) -> None:
        s = s.double()
        y = y.double()
        hessian = self._state.get("hessian")
        if hessian is None:
            if s @ y > 0:
                self._state["scale"] = float(s @ y / (s @ s))
            hessian = self._identity() * self._state.get("scale", 1.0)
        bs = hessian @ s
        # BFGS is slow to unlearn curvature that it overrates, so shrink the whole estimate.
        ratio = float(s @ y / (s @ bs))
        if 0 < ratio < 1:
            hessian = hessian * max(ratio, 0.8)
            bs = bs * max(ratio, 0.8)
        y = _damped(s, y, bs)
        self._state["hessian"] = hessian - bs.outer(bs / (s @ bs)) + y.outer(y / (s @ y))

    def metric(self, lr: Tensor) -> Dense:
        identity = self._identity()
        root = identity * self._state.get("scale", 1.0) ** -0.5
        if not self.is_blank():
            factor, failed = torch.linalg.cholesky_ex(self._state["hessian"], upper=True)
            if failed:
                self.forget()
            else:
                root = torch.linalg.solve_triangular(factor, identity, upper=True)
        return Dense(root * lr.sqrt().reshape(-1, 1))

    def _identity(self) -> Tensor:
        return torch.eye(self._space.size, dtype=torch.float64, device=self._space.device)


class LimitedBFGS:
    """The compact form of Byrd, Nocedal and Schnabel: B = θI − Wᵀ C⁻¹ W, with W = [S; Y]."""

    def __init__(self, state: dict[str, Any], space: Space, history: int) -> None:
        self._state = state
        self._space = space
        self._history = history

    def forget(self) -> None:
        self._state.pop("pairs", None)

    def is_blank(self) -> bool:
        return "pairs" not in self._state

    def learn(self, s: Tensor, y: Tensor) -> None:
        state = self._state
        theta = self._state.get("scale", 1.0)
        if not self.is_blank():
            y = _damped(s, y, theta * s + self.metric(s.new_ones(())).coupling(s))
        elif s.dot(y) <= 0:
            y = _damped(s, y, theta * s)
        length = s.norm()
        s = s / length
        y = y / length
        old_s, old_y = state.get("pairs", s.new_empty(0, len(s))).tensor_split(2)
        drop = max(len(old_s) + 1 - self._history, 0)
        state["pairs"] = torch.cat([old_s[drop:], s[None], old_y[drop:], y[None]])
        state["products"] = Jacobian(state["pairs"], None, self._space).gram(s.new_ones(()))
        state["scale"] = float(y.dot(y) / s.dot(y))

    def metric(self, lr: Tensor) -> LowRank:
        theta = self._state.get("scale", 1.0)
        pairs = self._state.get("pairs", self._space.no_rows)
        k = len(pairs) // 2
        products = self._state["products"] if k else np.zeros((0, 0))
        ss = products[:k, :k]
        sy = products[:k, k:]
        lower = np.tril(sy, -1) / theta
        core = np.block([[ss / theta, lower], [lower.T, -np.diag(sy.diagonal())]])
        if lr.dim():
            return LowRank(lr / theta, pairs * lr.rsqrt().nan_to_num(posinf=0), core, self._space)
        return LowRank(lr / theta, pairs, core * float(lr), self._space)
