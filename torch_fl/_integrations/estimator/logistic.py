"""The loss of logistic regression with a ridge, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse, special
from sklearn.linear_model import LogisticRegression

from torch_fl._core.types import Array, Indices

_DENSE_NEWTON = 500  # weights
_ABSENT = -30  # the logit of a class that no priced row has
_LEAST_CURVATURE = 1e-3  # of a row's loss, so that a step trusts no flat tail


class Hessian:
    """It keeps each output's block alone."""

    def __init__(self, blocks: list[Array]) -> None:
        self._factors = [linalg.cho_factor(block) for block in blocks]

    def solved(self, gradient: Array) -> Array:
        return np.transpose(list(map(linalg.cho_solve, self._factors, gradient.T)))

    def responses(self, gradients: Array) -> Array:
        """Take (outputs, rows, features), and return (outputs, features, rows)."""
        return np.array(list(map(linalg.cho_solve, self._factors, gradients.swapaxes(1, 2))))


@dataclass
class Logistic:
    """Weights are (features + 1, outputs), with the intercepts last. Two classes have one output.

    A row's loss is the cross-entropy of its targets: its rewards for each decision, less the least
    of them. With the plain `rewards`, that is the usual loss.

    Args:
        x: the rows, as an array or a CSR matrix.
        prices: of each row's error.
    """

    x: Any
    labels: Indices
    prices: Array
    classes: int
    C: float

    def __post_init__(self) -> None:
        self.outputs = 1 if self.classes == 2 else self.classes
        ones = np.ones((len(self.labels), 1))
        is_sparse = sparse.issparse(self.x)
        self._design = sparse.hstack([self.x, ones], "csr") if is_sparse else np.c_[self.x, ones]
        self._shares = self.prices / self.prices.sum()
        self._ridge = np.append(np.ones(self.x.shape[1]), 0) / (self.C * self.prices.sum())
        self.rewards = self._shares[:, None] * self.one_hot(self.labels)

    def minimum(self) -> Array:
        is_narrow = self.x.shape[1] * self.outputs <= _DENSE_NEWTON
        solver = "newton-cholesky" if is_narrow else "newton-cg"
        fitted = LogisticRegression(C=self.C, solver=solver, tol=1e-10)
        has_a_price = self.prices > 0
        fitted.fit(self.x[has_a_price], self.labels[has_a_price], self.prices[has_a_price])
        found = np.vstack([fitted.coef_.T, fitted.intercept_])
        if len(fitted.classes_) == self.classes:
            return found
        weights = np.zeros((len(found), self.classes))
        weights[-1] = _ABSENT
        weights[:, fitted.classes_] = found if found.shape[1] > 1 else np.c_[-found, found] / 2
        return weights

    def one_hot(self, classes: Indices) -> Array:
        return np.eye(self.classes)[classes]

    def logits(self, weights: Array) -> Array:
        """Return one for each class. The first of two classes has 0."""
        outputs = self._design @ weights
        return np.c_[np.zeros(len(outputs)), outputs] if self.outputs == 1 else outputs

    def error(self, logits: Array) -> float:
        return float(self._shares @ (logits.argmax(1) != self.labels))

    def error_of_a_constant(self) -> float:
        return float(1 - self.rewards.sum(0).max())

    def gradient(self, weights: Array, logits: Array, rewards: Array) -> Array:
        targets = _targets(rewards)
        residuals = targets.sum(1, keepdims=True) * special.softmax(logits, 1) - targets
        return self._design.T @ residuals[:, -self.outputs :] + self._ridge[:, None] * weights

    def hessian(self, logits: Array, rewards: Array) -> Hessian:
        sizes = _targets(rewards).sum(1)
        chances = special.softmax(logits, 1)[:, -self.outputs :]
        # Twice a softmax's blocks makes up for those that are left out.
        spreads = np.maximum(chances * (1 - chances), _LEAST_CURVATURE) * min(self.outputs, 2)
        blocks = []
        for spread in spreads.T:
            rows = sparse.diags_array(np.sqrt(sizes * spread)) @ self._design
            block = _dense(rows.T @ rows)
            blocks.append(block + np.diag(self._ridge + 1e-10 * block.diagonal().max()))
        return Hessian(blocks)

    def sums(self, samples: list[Indices], shares: Sequence[Array]) -> Array:
        """Return the gradients of some weighted sums of logits, as (outputs, sums, features).

        Args:
            shares: for each sum, the (samples, classes) weights of its samples' logits.
        """
        starts = np.cumsum([0, *map(len, samples)])
        columns = np.concatenate(samples)
        shape = len(samples), len(self.labels)
        return np.array(
            [
                _dense(sparse.csr_array((own, columns, starts), shape) @ self._design)
                for own in np.concatenate(shares).T[-self.outputs :]
            ]
        )


def _targets(rewards: Array) -> Array:
    return rewards - rewards.min(1, keepdims=True)


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
