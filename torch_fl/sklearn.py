"""A scikit-learn classifier under a fairness bound. Needs the `sklearn` extra."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from torch import nn

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.linear_model import LogisticRegression
    from sklearn.utils import check_array, check_random_state, check_scalar
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ModuleNotFoundError(
        "torch_fl.sklearn needs scikit-learn 1.6 or later: install the extra `sklearn`."
    ) from error

from ._audit.verdict import Verdict
from ._estimator import models
from ._estimator.data import Data, Partition, chunks, features
from ._estimator.ending import finished
from ._estimator.statement import Statement, check_statement
from ._estimator.training import Training, Weights

__all__ = ["FairClassifier"]

_FORM: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64}
_DENSE_NEWTON = 500  # weights


class FairClassifier(ClassifierMixin, BaseEstimator):
    """Logistic regression or a network, whose decisions meet a bound for each group.

    Args:
        constraint: "demographic_parity", "equal_opportunity" or "equalized_odds". Or a rate and a
            kind, as in "recall_floor". The rates are "positive_rate", "recall",
            "false_positive_rate", "precision" and "error". The kinds are "gap", "ratio", "floor"
            and "ceiling". Gaps and ratios are between any two groups.
        bound: the largest gap, the least ratio, the floor or the ceiling.
        confidence: leave a margin, so that the bound holds on new data with this chance.
        validation_fraction: the share of the rows that steer the bound and are not trained on. The
            default is a third for a network with a `confidence`, and otherwise none.
        pos_label: which of two classes is the positive one. The default is `classes_[1]`.
        hidden_layer_sizes: of a network with ReLU, in place of the linear model.
        module: a torch module in place of either, which is copied. It gets dense rows, and returns
            a logit for each class, or one for two classes.
        C: the inverse strength of the ridge, as for `LogisticRegression`.
        steps: of Adam, under cosine decay. The default is 1,000 for a network. A linear model
            starts from the plain fit, and takes 500, or 150 for two groups with no strata.
        learning_rate: the default is 0.05, or 0.003 for a network.
        batch_size: the most rows in a step.
        random_state: for the batches and the first weights. Predictions are never random.

    Attributes:
        classes_: the labels, sorted.
        model_: the torch module, from a tensor of rows to their logits.
        verdict_: where the bound stands on the training data. None if there were no groups.
    """

    # Under metadata routing they arrive with no `set_fit_request`, so that none is lost in silence.
    __metadata_request__fit = {"sensitive_features": True, "control_features": True}

    def __init__(
        self,
        constraint: str = "demographic_parity",
        bound: float = 0.05,
        *,
        confidence: float | None = None,
        validation_fraction: float | None = None,
        pos_label: Any = None,
        hidden_layer_sizes: Sequence[int] | int = (),
        module: nn.Module | None = None,
        C: float = 1.0,
        steps: int | None = None,
        learning_rate: float | None = None,
        batch_size: int = 1024,
        random_state: Any = None,
    ) -> None:
        self.constraint, self.bound, self.confidence = constraint, bound, confidence
        self.validation_fraction, self.pos_label = validation_fraction, pos_label
        self.hidden_layer_sizes, self.module, self.C = hidden_layer_sizes, module, C
        self.steps, self.learning_rate, self.batch_size = steps, learning_rate, batch_size
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        sensitive_features: Any = None,
        control_features: Any = None,
    ) -> Self:
        """Train, and enforce the bound on this data.

        If that fails or ruins the model, it raises `ValueError`. After any error, the estimator is
        as it was before the call.

        Args:
            sample_weight: for the loss and the rates alike.
            sensitive_features: each row's group, of any type. Several columns are crossed.
                Without it there is no bound.
            control_features: each row's stratum, likewise. The bound holds within each.
        """
        before = dict(vars(self))
        try:
            self._fit(X, y, sample_weight, sensitive_features, control_features)
        except BaseException:
            # scikit-learn notes the features first, which alone makes an estimator count as fitted.
            self.__dict__ = before
            raise
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The logit of the second of two classes, or else one for each class."""
        check_is_fitted(self, "model_")
        x = validate_data(self, X, reset=False, **_FORM)
        with torch.no_grad():
            parts = [self.model_(features(x, rows)) for rows in chunks(torch.arange(x.shape[0]))]
        return torch.cat(parts).squeeze(1).cpu().double().numpy()

    def predict(self, X: Any) -> np.ndarray:
        """The decisions that the bound is about."""
        logits = self.decision_function(X)
        return self.classes_[logits.argmax(1) if logits.ndim == 2 else (logits > 0).astype(int)]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The model's probabilities. A bound that binds shifts them, so they are not calibrated."""
        logits = self.decision_function(X)
        return special.softmax(logits if logits.ndim == 2 else np.c_[0 * logits, logits], axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, sensitive_features: Any, control_features: Any
    ) -> None:
        self._check_parameters()
        x, y = validate_data(self, X, y, **_FORM)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        data = Data(
            x,
            torch.from_numpy(labels),
            _weights(sample_weight, len(y)),
            Partition.of(sensitive_features, "sensitive_features", len(y)),
            Partition.of(control_features, "control_features", len(y)),
        )
        statement = self._statement(data, classes)
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        with torch.random.fork_rng([]), torch.inference_mode(False), torch.enable_grad():
            torch.default_generator.manual_seed(seed)
            model, verdict = self._trained(
                data, statement, 1 if len(classes) == 2 else len(classes)
            )
        self.classes_, self.model_, self.verdict_ = classes, model, verdict

    def _trained(
        self, data: Data, statement: Statement | None, outputs: int
    ) -> tuple[nn.Module, Verdict | None]:
        ridge, hidden = 1 / (self.C * float(data.weights.sum())), self._hidden()
        is_linear = self.module is None and not hidden
        model: Any = (
            models.perceptron(data, hidden, outputs, ridge)
            if self.module is None
            else models.Adapted(self.module, outputs)
        )
        training = Training(model.eval(), data, statement, self.confidence, ridge)
        share = self.validation_fraction
        share = (self.confidence is not None and not is_linear) / 3 if share is None else share
        if statement and share:
            training.hold_out(share)
        if is_linear:
            model[0].assign(*self._plain_fit(data, training.fitted, outputs))
        is_simple = data.groups and len(data.groups.names) <= 2 and not data.strata
        steps, rate = (150 if is_simple else 500, 0.05) if is_linear else (1000, 0.003)
        schedule = (self.steps or steps, self.learning_rate or rate, self.batch_size)
        if not is_linear or (statement and not training.is_done()):
            training.train(*schedule)
        if statement is None:
            return model, None

        def unbounded() -> Weights:
            model.load_state_dict(training.stages[0])
            free = Training(model, data, None, None, ridge)
            free.train(*schedule)
            return free.snapshot()

        return model, finished(training, is_linear, unbounded)

    def _plain_fit(
        self, data: Data, rows: torch.Tensor, outputs: int
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The start, and the answer if it meets the bound."""
        weights = torch.zeros_like(data.weights).index_copy(0, rows, data.weights[rows])
        solver = "newton-cholesky" if data.x.shape[1] * outputs <= _DENSE_NEWTON else "newton-cg"
        fitted = LogisticRegression(C=self.C, solver=solver, tol=1e-10)
        fitted.fit(data.x, data.labels.numpy(), weights.numpy())
        return torch.tensor(fitted.coef_), torch.tensor(fitted.intercept_)

    def _statement(self, data: Data, classes: np.ndarray) -> Statement | None:
        if len(data.labels[data.weights > 0].unique()) < 2:
            raise ValueError("y has only one class. A classifier needs samples of two or more.")
        if self.pos_label is not None and (len(classes) > 2 or self.pos_label not in list(classes)):
            raise ValueError(
                f"pos_label={self.pos_label!r} is not one of two classes: y has {classes.tolist()}."
            )
        if data.groups is None:
            if data.strata is not None:
                raise ValueError("control_features needs sensitive_features to compare within.")
            return None
        is_flipped = self.pos_label is not None and self.pos_label == classes[0]
        return Statement(self.constraint, self.bound, data, bool(is_flipped))

    def _hidden(self) -> list[int]:
        return np.atleast_1d(self.hidden_layer_sizes).tolist()

    def _check_parameters(self) -> None:
        ranges = {
            "bound": (Real, 0, 1, "both"),
            "C": (Real, 0, math.inf, "right"),
            "batch_size": (Integral, 1, math.inf, "left"),
            "confidence": (Real, 0.5, 1, "left"),
            "validation_fraction": (Real, 0, 1, "left"),
            "steps": (Integral, 1, math.inf, "left"),
            "learning_rate": (Real, 0, math.inf, "neither"),
        }
        for name, (kind, low, high, ends) in ranges.items():
            if (value := getattr(self, name)) is not None or name in ("bound", "C", "batch_size"):
                check_scalar(value, name, kind, min_val=low, max_val=high, include_boundaries=ends)
        for size in self._hidden():
            check_scalar(size, "hidden_layer_sizes", Integral, min_val=1)
        check_statement(self.constraint, self.bound)
        if self.module is not None and (self._hidden() or not isinstance(self.module, nn.Module)):
            raise ValueError("module must be a torch module, with no hidden_layer_sizes beside it.")


def _weights(given: Any, count: int) -> torch.Tensor:
    if given is None:
        return torch.ones(count, dtype=torch.float64)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,) or (weights < 0).any() or not weights.any():
        raise ValueError(
            f"sample_weight must hold {count} numbers that are not negative and not all zero. Its "
            f"shape is {weights.shape}."
        )
    return torch.tensor(weights)
