"""The choice of a trainer's best checkpoint: by its bounds first, and by the user's metric next."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from transformers import Trainer

from torch_fl._core.summary.ranking import UNMET, ranked
from torch_fl._core.warnings import warn

from .standing import Coverage, EvaluationStanding, joined

Metrics = dict[str, Any]

_WORST_UNSEEN = ranked(math.inf, 0, is_met=False)  # any higher score has broken a bound


class JudgingTrainer(Trainer):
    """A subclass calls `_record` for each evaluation set, and nothing else counts in the choice."""

    _recorded: list[tuple[str, EvaluationStanding]] | None = (
        None  # while it evaluates, with their prefixes
    )
    _last_standing: EvaluationStanding | None = (
        None  # None if the last evaluation measured no bound
    )
    _met_metric: float | None = None  # of the last best checkpoint that met the bounds

    def _has_bounds(self) -> bool:
        return False

    def _record(self, prefix: str, standing: EvaluationStanding) -> None:
        if self._recorded is not None:
            self._recorded.append((prefix, standing))

    def evaluate(self, *args: Any, **kwargs: Any) -> Metrics:
        return self._judged(partial(super().evaluate, *args, **kwargs))

    def _evaluate(self, *args: Any, **kwargs: Any) -> Metrics:
        """Training calls this, so it spans all that a subclass's `evaluate` does."""
        return self._judged(partial(super()._evaluate, *args, **kwargs))

    def _judged(self, evaluate: Callable[[], Metrics]) -> Metrics:
        if self._recorded is not None:  # a part of a larger evaluation, such as one set of a dict
            return evaluate()
        recorded: list[tuple[str, EvaluationStanding]] = []
        self._recorded = recorded
        try:
            metrics = evaluate()
        finally:
            self._recorded = None
        # A callback may have evaluated other data meanwhile, such as the training set.
        reported = [pair for pair in recorded if _has_prefix(metrics, pair[0])]
        self._warn_of_gaps(joined([standing for _, standing in reported]))
        # `Trainer` chooses by the metrics of this prefix alone.
        choosing = [standing for prefix, standing in reported if prefix.startswith("eval")]
        self._last_standing = joined(choosing) if choosing else None
        return metrics

    def _warn_of_gaps(self, standing: EvaluationStanding) -> None:
        for gap in standing.gaps():
            # The logs show a bound that has no value at all, so that matters only for a choice.
            if gap.is_seen.any() or self.args.metric_for_best_model:
                warn(
                    f"No evaluation sample bears on {_first_missing(gap)}, so no checkpoint can "
                    f"be seen to meet it. {gap.remedy}"
                )

    def _get_dataloader(self, dataset: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        """A bound is judged on every evaluation sample, once."""
        drops_last = self.args.dataloader_drop_last
        is_in_order = self.args.dataloader_in_order
        if description == "Evaluation" and self._has_bounds():
            self.args.dataloader_drop_last = False
            self.args.dataloader_in_order = True  # so that the padded batch comes last
        try:
            return super()._get_dataloader(dataset, description, *args, **kwargs)
        finally:
            self.args.dataloader_drop_last = drops_last
            self.args.dataloader_in_order = is_in_order

    def _determine_best_metric(self, metrics: Metrics, *args: Any, **kwargs: Any) -> bool:
        if not self._has_bounds():
            return super()._determine_best_metric(metrics, *args, **kwargs)
        is_best = super()._determine_best_metric(self._demoted(metrics), *args, **kwargs)
        if is_best and self._has_met_bounds():
            self._met_metric = self.state.best_metric
        if is_best and self.args.load_best_model_at_end:
            # Between two saves, `Trainer` would keep this score and restore other weights.
            self.control.should_save = True
        return is_best

    def _has_met_bounds(self) -> bool:
        return self._last_standing is not None and self._last_standing.is_met

    def _demoted(self, metrics: Metrics) -> Metrics:
        """Return the metrics, with a score in place of the user's unless the bounds are met."""
        standing = self._last_standing
        key = "eval_" + (self.args.metric_for_best_model or "").removeprefix("eval_")
        if key not in metrics or self._has_met_bounds():
            return metrics
        sign = -1 if self.args.greater_is_better else 1
        # `constrained_loss` is a score already, and a score of it would lose all its digits.
        value = metrics.get(key.replace("_constrained_loss", "_loss"), metrics[key])
        loss = math.inf if value is None or math.isnan(value) else sign * value
        score = ranked(loss, 0, is_met=False) if standing is None else standing.score(loss)
        return metrics | {key: sign * score}

    def _load_best_model(self) -> None:
        super()._load_best_model()
        score = abs(self.state.best_metric or 0)
        # A metric of the user's may be as large as the score of a checkpoint that is outside.
        is_met = score < UNMET or self.state.best_metric == self._met_metric
        if is_met or not self._has_bounds():
            return
        if score <= _WORST_UNSEEN:
            warn(
                "No checkpoint met the bounds in evaluation, which lacked a value for some of "
                "them. The model is the best of those that broke no other. Judge it with "
                "torch_fl.check, or evaluate on data that bears on every bound."
            )
        else:
            warn(
                "No checkpoint met the bounds in evaluation, so the model is the one that came "
                "closest. See the evaluations in the logs. Train for longer, or loosen the bound."
            )


def _has_prefix(metrics: Metrics | None, prefix: str) -> bool:
    return any(key.startswith(f"{prefix}_") for key in metrics or {})


def _first_missing(gap: Coverage) -> str:
    if not gap.is_seen.any():
        return gap.bound
    entry = gap.entries[int(gap.is_seen.argmin())]
    return f"entry {entry!r} of {gap.bound}"
