"""A scikit-learn classifier under a fairness bound. Needs the `sklearn` extra."""

import dataclasses
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self, cast

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, is_classifier
    from sklearn.frozen import FrozenEstimator
    from sklearn.utils import check_random_state, check_scalar, get_tags, indexable
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ModuleNotFoundError(
        "torch_fl.sklearn needs scikit-learn 1.6 or later: install the extra `sklearn`."
    ) from error

from ._integrations.estimator import cells, fitting, models
from ._integrations.estimator.correction import Basis, fitted_basis
from ._integrations.estimator.data import (
    Data,
    Partition,
    chunks,
    features,
    refuse_other_orders,
    sample_weights,
)
from ._integrations.estimator.requirement import Requirement, check_requirement
from ._integrations.estimator.task import Split, Task
from ._integrations.estimator.training import Schedule
from ._verify.verdict import Verdict

__all__ = ["FairClassifier"]

_FORM: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64}
_HELD_OUT = 0.5
_OUT_OF_FOLD = (
    "Each sample was scored by the fold that had not seen it. predict asks all the folds, so its "
    "rates on these samples may differ."
)
_FROZEN = "This takes it that the frozen estimator was fitted to other samples."


class FairClassifier(ClassifierMixin, BaseEstimator):
    """A classifier whose decisions meet a bound for each group.

    It is logistic regression, a network, or any scikit-learn classifier with a small correction.

    Args:
        constraint: "demographic_parity", "equal_opportunity" or "equalized_odds". Or a rate and a
            kind, as in "recall_floor". The rates are those of `fairness.rate_bound`. The kinds are
            "gap", "ratio", "floor" and "ceiling". Gaps and ratios are between any two groups.
            None fits with no bound.
        bound: the largest gap, the least ratio, the floor or the ceiling. The default is 0.05 for
            a gap and 0.8 for a ratio. The others have none.
        estimator: a classifier, which is cloned and gets X as it is. A correction to its scores is
            learnt under the bound, from scores out of fold. A `FrozenEstimator` is used as it is,
            and must have been fitted to other rows.
        class_weight: "balanced", or a dict from classes to the price of missing one. The rates
            stay unweighted.
        confidence: hold out some rows, and `certify` the model on them. The chance that `fit`
            returns a model whose bound is false on new data is then at most 1 − `confidence`.
        validation_fraction: the share of the rows that `confidence` holds out. The default is half.
        pos_label: which of two classes is the positive one. The default is `classes_[1]`.
        hidden_layer_sizes: of a network with ReLU, in place of the linear model.
        module: a torch module in place of either, which is copied. It gets dense rows as they are,
            and returns a logit for each class, or one for two classes.
        C: the inverse strength of the ridge, as for `LogisticRegression`. Each feature counts in
            units of its standard deviation, or of its range if it has two values.
        steps: of Adam, under cosine decay. The default is 1,000 for a network, and 500 for a linear
            model of over 2,000 weights. Smaller ones take Newton's steps on all the rows.
        learning_rate: of Adam. The default is 0.003 for a network, and otherwise 0.05.
        batch_size: the most rows in a step of Adam.
        random_state: for the held-out rows, the folds, the batches and the first weights.
            Predictions are never random.

    Attributes:
        classes_: the labels, sorted.
        model_: the torch module, from a tensor of rows to their logits. With an `estimator` it is
            the correction.
        estimators_: the folds' clones of `estimator`, if there is one.
        verdict_: where the bound stands on the training data, or with a `confidence` on new data.
            None without a constraint.
    """

    # Under metadata routing they arrive with no `set_fit_request`, so that none is lost in silence.
    __metadata_request__fit = {"sensitive_features": True, "control_features": True}

    # Earlier releases saved classifiers without these.
    estimator: Any = None
    class_weight: Any = None
    _basis: Basis | None = None

    def __init__(
        self,
        constraint: str | None = "demographic_parity",
        bound: float | None = None,
        *,
        estimator: Any = None,
        class_weight: Any = None,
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
        self.constraint = constraint
        self.bound = bound
        self.estimator = estimator
        self.class_weight = class_weight
        self.confidence = confidence
        self.validation_fraction = validation_fraction
        self.pos_label = pos_label
        self.hidden_layer_sizes = hidden_layer_sizes
        self.module = module
        self.C = C
        self.steps = steps
        self.learning_rate = learning_rate
        self.batch_size = batch_size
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
        """Fit under the bound.

        If that fails or ruins the model, it raises `ValueError`. After any error, the estimator is
        as it was before the call.

        Args:
            sample_weight: for the loss and the rates alike.
            sensitive_features: each row's group, of any type. Several columns are crossed. It is
                required, unless `constraint` is None.
            control_features: each row's stratum, likewise. The bound holds within each.
        """
        before = dict(vars(self))
        try:
            self._check_parameters()
            with (
                torch.device("cpu"),  # whatever torch's default device is
                torch.random.fork_rng([]),
                torch.inference_mode(False),
                torch.enable_grad(),
            ):
                data = self._data(X, y, sample_weight, sensitive_features, control_features)
                seed = check_random_state(self.random_state).randint(2**31 - 1)
                torch.default_generator.manual_seed(seed)
                self._fit(data, seed)
        except BaseException:
            # scikit-learn notes the features first, which alone makes an estimator count as fitted.
            self.__dict__ = before
            raise
        return self

    @property
    def coef_(self) -> np.ndarray:
        """The linear model's weights in the features' own units, as `LogisticRegression` has."""
        return self._linear_layer().weight.detach().numpy()

    @property
    def intercept_(self) -> np.ndarray:
        """The linear model's intercepts."""
        return self._linear_layer().bias.detach().numpy()

    def decision_function(self, X: Any) -> np.ndarray:
        """The logit of the second of two classes, or else one for each class."""
        check_is_fitted(self, "model_")
        if self._basis is None:
            x = validate_data(self, X, reset=False, **_FORM)
        else:
            scores = self._basis.committee.scores(X)  # its errors about X come first
            validate_data(self, X, reset=False, skip_check_array=True)
            x = self._basis.features(X, scores)
        with torch.device("cpu"), torch.no_grad():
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
        if self.estimator is not None:
            tags.input_tags = get_tags(self.estimator).input_tags
        return tags

    def _data(self, X: Any, y: Any, weights: Any, groups: Any, strata: Any) -> Data:
        if self.constraint is None:
            groups = strata = None
        elif groups is None:
            raise ValueError(
                f"{self.constraint!r} needs sensitive_features=, by name. A pipeline or a search "
                "must pass them on, as under enable_metadata_routing=True. For a bound on "
                "everyone, pass a constant column. To fit with no bound, set constraint=None."
            )
        beside = {"y": y, "sample_weight": weights, "control_features": strata}
        refuse_other_orders({"X": X, "sensitive_features": groups, **beside})
        if self.estimator is None:
            x, y = validate_data(self, X, y, **_FORM)
        else:
            y = validate_data(self, y=y)
            (x,) = indexable(validate_data(self, X, skip_check_array=True))
            check_consistent_length(x, y)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        weights = sample_weights(weights, len(y))
        totals = torch.from_numpy(labels).bincount(weights)
        return Data(
            x,
            torch.from_numpy(labels),
            classes,
            weights,
            weights * self._class_prices(classes, y, totals)[labels],
            Partition.of(groups, "sensitive_features", len(y)),
            Partition.of(strata, "control_features", len(y)),
        )

    def _class_prices(self, classes: np.ndarray, y: np.ndarray, totals: Tensor) -> Tensor:
        """Return the price of missing each class. `totals` has the classes' sample weights."""
        if (totals > 0).sum() < 2:
            raise ValueError("y has only one class. A classifier needs samples of two or more.")
        if self.class_weight == "balanced":  # scikit-learn 1.6 would ignore the sample weights
            return totals.sum() / len(totals) / totals.where(totals > 0, 1)
        prices = torch.tensor(compute_class_weight(self.class_weight, classes=classes, y=y))
        if not (prices.isfinite() & (prices >= 0)).all() or (prices * totals > 0).sum() < 2:
            raise ValueError("class_weight must be finite, and over 0 for two classes or more.")
        return prices

    def _fit(self, data: Data, seed: int) -> None:
        requirement = self._requirement(data)
        task = Task(data, requirement, self._split(data, requirement), self.confidence, self.C)
        self._basis = None
        self.__dict__.pop("estimators_", None)
        if self.estimator is not None:
            self._basis, x = fitted_basis(self.estimator, task, seed)
            self.estimators_ = self._basis.committee.estimators
            task = dataclasses.replace(task, data=data._replace(x=x))
        self.model_, self.verdict_ = self._fitted(task)
        self.classes_ = data.classes
        if self.verdict_ is None or self.estimator is None:
            return
        if isinstance(self.estimator, FrozenEstimator):
            self.verdict_._remark = _FROZEN
        elif self.confidence is None:
            self.verdict_._remark = _OUT_OF_FOLD

    def _fitted(self, task: Task) -> tuple[nn.Module, Verdict | None]:
        model: nn.Module
        if self.module is not None:
            model = models.Adapted(self.module, task.data.outputs)
        elif self._hidden():
            model = fitting.perceptron(task, self._hidden())
        else:
            return fitting.linear(task, self._schedule(steps=500, learning_rate=0.05))
        return model, fitting.network(model, task, self._schedule(steps=1000, learning_rate=0.003))

    def _schedule(self, steps: int, learning_rate: float) -> Schedule:
        return Schedule(self.steps or steps, self.learning_rate or learning_rate, self.batch_size)

    def _requirement(self, data: Data) -> Requirement | None:
        classes = data.classes.tolist()
        if self.pos_label is not None and (len(classes) > 2 or self.pos_label not in classes):
            raise ValueError(
                f"pos_label={self.pos_label!r} is not one of two classes: y has {classes}."
            )
        if self.constraint is None:
            return None
        is_flipped = self.pos_label is not None and self.pos_label == classes[0]
        return Requirement(self.constraint, self.bound, data, bool(is_flipped))

    def _split(self, data: Data, requirement: Requirement | None) -> Split:
        rows = data.weights.nonzero()[:, 0]
        if requirement is None:
            return Split(rows, None)
        if self.confidence is None:
            cells.check_cells(requirement, rows)
            return Split(rows, None)
        # The guarantee takes independent samples, so the split pays no heed to groups or classes.
        count = math.ceil((self.validation_fraction or _HELD_OUT) * len(rows))
        rows = rows[torch.randperm(len(rows))]
        cells.check_held_out_cells(requirement, rows[:count], self.confidence)
        if len(data.labels[rows[count:]].unique()) < 2:
            raise ValueError("The rows that are not held out have under two classes. Add data.")
        return Split(rows[count:], rows[:count])

    def _linear_layer(self) -> models.Standardized:
        check_is_fitted(self, "model_")
        layers = list(self.model_) if isinstance(self.model_, nn.Sequential) else []
        if len(layers) != 1 or self._basis is not None:
            raise AttributeError("Only the linear model has coef_ and intercept_.")
        return cast(models.Standardized, layers[0])

    def _hidden(self) -> list[int]:
        return np.atleast_1d(self.hidden_layer_sizes).tolist()

    def _check_parameters(self) -> None:
        ranges = {
            "bound": (Real, 0, 1, "both"),
            "C": (Real, 0, math.inf, "right"),
            "batch_size": (Integral, 1, math.inf, "left"),
            "confidence": (Real, 0.5, 1, "left"),
            "validation_fraction": (Real, 0, 1, "neither"),
            "steps": (Integral, 1, math.inf, "left"),
            "learning_rate": (Real, 0, math.inf, "neither"),
        }
        for name, (kind, low, high, ends) in ranges.items():
            value = getattr(self, name)
            if value is not None or name in ("C", "batch_size"):
                check_scalar(value, name, kind, min_val=low, max_val=high, include_boundaries=ends)
        for size in self._hidden():
            check_scalar(size, "hidden_layer_sizes", Integral, min_val=1)
        if self.constraint is not None:
            check_requirement(self.constraint, self.bound)
        if self.validation_fraction is not None and self.confidence is None:
            raise ValueError("validation_fraction serves only confidence=. Pass both, or neither.")
        if self.module is not None and not isinstance(self.module, nn.Module):
            raise ValueError("module must be a torch module. Others go in as estimator=.")
        if self.estimator is not None and not is_classifier(self.estimator):
            raise ValueError("estimator must be a scikit-learn classifier.")
        chosen = [self.estimator is not None, self.module is not None, bool(self._hidden())]
        if sum(chosen) > 1:
            raise ValueError("Pass only one of estimator, module and hidden_layer_sizes.")
