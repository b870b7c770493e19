"""Bounds that must hold on new data. Rows are drawn from a population, so the truth is known.

A use is written on a model's outputs, so that its peer can be any function of a free model's.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from harness import calibration
from harness.calibration import conformal, each_of, last_passing, lower, upper, upper_gap
from torch import Tensor, nn
from torch.nn import functional as F

from helpers import adult
from problems import docstrings
from problems.hard_tasks import classifier
from problems.tasks import Batch, mlp, small_digits
from torch_fl import Constraint, fairness, share_bound

Predictor = Callable[[Batch], Tensor]
Peer = Callable[[nn.Module, Batch], Predictor | None]  # from a free model and the held-out rows


@dataclass(frozen=True)
class Use:
    """A batch has the inputs, the labels, and then whatever else the bound needs."""

    population: Callable[[], Batch]
    sizes: tuple[int, int]  # of the training and the held-out rows
    network: Callable[[], nn.Module]
    loss_of: Callable[[Tensor, Batch], Tensor]
    bound_of: Callable[[Tensor, Batch], Constraint]
    score_of: Callable[[Tensor, Batch], Tensor]  # lower is better
    peer: Peer
    mapie: tuple[str, float] | None = None  # a rate and its floor, where one threshold can meet it
    free_loss_of: Callable[[Tensor, Batch], Tensor] | None = None  # if the loss needs the bound
    baseline: Callable[[], nn.Module] | None = None  # the old model, if the peer blends its weights
    steps: int = 600
    batch_size: int = 256
    lr: float = 5e-3

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        return self.loss_of(model(batch[0]), batch)

    def bounds(self, model: nn.Module, batch: Batch) -> Constraint:
        return self.bound_of(model(batch[0]), batch)

    def drawn(self) -> tuple[Batch, ...]:
        """The training and the held-out rows, each drawn independently."""
        population = self.population()
        rows = (torch.randint(len(population[0]), (size,)) for size in self.sizes)
        return tuple(tuple(column[own] for column in population) for own in rows)


def _fixed() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _binary_loss(logits: Tensor, batch: Batch) -> Tensor:
    return F.binary_cross_entropy_with_logits(logits[:, 0], batch[1])


def _error(logits: Tensor, batch: Batch) -> Tensor:
    said = logits[:, 0] > 0 if logits.shape[1] == 1 else logits.argmax(1)
    return (said != batch[1]).float().mean()


def _false_alarms(logits: Tensor, batch: Batch) -> Tensor:
    return (logits[batch[1] == 0] > 0).float().mean()


def _misses(logits: Tensor, batch: Batch) -> Tensor:
    return (logits[batch[1] == 1] <= 0).float().mean()


def _floor(rate: fairness.Rate, level: float, logits: Tensor, batch: Batch) -> Constraint:
    return fairness.rate_bound(rate, logits, batch[1], at_least=level, probabilities=False)


def shifted(model: nn.Module, threshold: float | None) -> Predictor | None:
    return None if threshold is None else lambda batch: model(batch[0]) - threshold


@cache
def _adults() -> Batch:
    x, y, groups, _ = map(torch.cat, zip(*adult.load(), strict=True))
    return x, y, groups // 2


@cache
def _adults_without_sex() -> Batch:
    x, y, sex = _adults()
    tells = ((x == sex[:, None]).all(0)) | ((x == 1 - sex[:, None]).all(0))
    return x[:, ~tells], y, sex


def _each_recall(logits: Tensor, batch: Batch) -> Constraint:
    return fairness.rate_bound(
        "recall", logits, *batch[1:], at_least=0.7, num_groups=2, probabilities=False
    )


def _threshold_for_each_sex(model: nn.Module, held: Batch) -> Predictor | None:
    scores = -model(held[0])[:, 0]
    ends = [conformal(scores[(held[1] == 1) & (held[2] == sex)], 0.3, each_of(2)) for sex in (0, 1)]
    if None in ends:
        return None
    lifts = torch.tensor(ends).clamp(min=0) + 1e-6
    return lambda batch: model(batch[0]) + lifts[batch[2], None]


def _parity(logits: Tensor, batch: Batch) -> Constraint:
    return fairness.demographic_parity(
        logits, batch[2], 0.06, num_groups=2, pairwise=True, probabilities=False
    )


def _threshold_for_parity(model: nn.Module, held: Batch) -> Predictor | None:
    women, men = (model(held[0])[held[2] == sex, 0] for sex in (0, 1))

    def passes(threshold: float) -> bool:
        said = men > threshold, women > threshold
        return max(upper_gap(*said), upper_gap(*said[::-1])) <= 0.06

    return shifted(model, last_passing(np.linspace(12, 0, 241), passes))


@cache
def _alarms() -> Batch:
    draw = partial(torch.randn, generator=_fixed())
    x = draw(200_000, 20)
    danger = x[:, 0] * x[:, 1] + x[:, 2].abs() + x[:, 3] / 2 + 0.6 * draw(200_000)
    return x, (danger > danger.quantile(0.95)).float()


def _threshold_for_recall(model: nn.Module, held: Batch) -> Predictor | None:
    end = conformal(-model(held[0])[held[1] == 1, 0], 0.1)
    return shifted(model, None if end is None else min(-end - 1e-6, 0))


@cache
def _uneven_noise() -> Batch:
    draw = partial(torch.randn, generator=_fixed())
    x = draw(200_000, 5)
    regions = (x[:, 3] > 0).long() + (x[:, 3] > 1)
    noise = (0.2 + 0.2 * regions + 0.4 * x[:, 2].abs()) * draw(200_000)
    return x, x[:, 0].sin() + x[:, 1] + noise, regions


def _outside(ends: Tensor, batch: Batch) -> Tensor:
    """The outputs are an interval's middle, and the logarithm of half its width."""
    return (batch[1] - ends[:, 0]).abs() - ends[:, 1].exp()


def _width(ends: Tensor, _: Batch) -> Tensor:
    return 2 * ends[:, 1].exp().mean()


def _gaussian_loss(ends: Tensor, batch: Batch) -> Tensor:
    return (ends[:, 1] + ((batch[1] - ends[:, 0]) / ends[:, 1].exp()).square() / 2).mean()


def _conformal_for_each_region(model: nn.Module, held: Batch) -> Predictor | None:
    """On residuals over the model's own deviation, so that the widths adapt."""
    ends = model(held[0])
    scores = (held[1] - ends[:, 0]).abs().log() - ends[:, 1]
    logs = torch.tensor(
        [conformal(scores[held[2] == region], 0.1, each_of(3)) for region in range(3)]
    )
    return lambda batch: model(batch[0]) + F.pad(logs[batch[2], None], (1, 0))


@cache
def _adults_and_old_logits() -> Batch:
    """The old model is a logistic regression on 1,500 rows."""
    from sklearn.linear_model import LogisticRegression

    x, y, _ = _adults()
    old = LogisticRegression(max_iter=1000).fit(x[:1500].numpy(), y[:1500].numpy())
    logits = torch.tensor(old.decision_function(x.numpy()), dtype=torch.float32)
    return torch.cat([x, logits[:, None]], 1), y, logits


class _Update(nn.Module):
    """The old model's logit, which is the last input, plus a learnt correction."""

    def __init__(self) -> None:
        super().__init__()
        self.correction = mlp(107, 64, 1)

    def forward(self, x: Tensor) -> Tensor:
        return x[:, -1:] + self.correction(x[:, :-1])


def _flips(logits: Tensor, batch: Batch) -> Tensor:
    signs = 2 * batch[1] - 1
    return (-signs * logits[:, 0]).where(signs * batch[2] > 0, -torch.inf)


def _blend_of_logits(model: nn.Module, held: Batch) -> Predictor | None:
    def blend(share: float, batch: Batch, logits: Tensor) -> Tensor:
        return torch.lerp(batch[2][:, None], logits, share)

    logits = model(held[0])
    share = last_passing(
        np.linspace(0, 1, 101), lambda s: upper(_flips(blend(s, held, logits), held) > 0) <= 0.01
    )
    return None if share is None else lambda batch: blend(share, batch, model(batch[0]))


_PRIORS = torch.tensor([0.45, 0.3, 0.15, 0.06, 0.04])


@cache
def _five_classes() -> Batch:
    generator = _fixed()
    labels = _PRIORS.multinomial(200_000, True, generator=generator)
    centres = 0.65 * torch.randn(5, 12, generator=generator)
    return centres[labels] + torch.randn(200_000, 12, generator=generator), labels


def _class_loss(logits: Tensor, batch: Batch) -> Tensor:
    return F.cross_entropy(logits, batch[1])


def _adjusted_logits(model: nn.Module, held: Batch) -> Predictor | None:
    """It takes off a multiple of each class's log prior. Three starts share the risk."""
    logits = model(held[0])

    def passes(power: float) -> bool:
        is_right = (logits - power * _PRIORS.log()).argmax(1) == held[1]
        return all(lower(is_right[held[1] == c], calibration.RISK / 3) >= 0.6 for c in range(5))

    found = [last_passing(np.arange(start, -0.01, -0.025), passes) for start in (1, 1.5, 2)]
    powers = [power for power in found if power is not None]
    return (lambda batch: model(batch[0]) - min(powers) * _PRIORS.log()) if powers else None


@cache
def _mirrored_and_plain() -> Batch:
    images, labels = small_digits()
    return torch.stack([images.view(-1, 14, 14).flip(2).flatten(1), images], 1), labels


def _old_errors(logits: Tensor, batch: Batch) -> Constraint:
    return fairness.rate_bound("error", logits[:, 1], batch[1], at_most=0.08)


def _blend_of_weights(model: nn.Module, held: Batch) -> Predictor | None:
    def blend(share: float) -> nn.Module:
        mixed = copy.deepcopy(classifier())
        for old, new in zip(mixed.parameters(), model.parameters(), strict=True):
            old.lerp_(new, share)
        return mixed

    def passes(share: float) -> bool:
        return upper(blend(share)(held[0][:, 1]).argmax(1) != held[1]) <= 0.08

    share = last_passing(np.linspace(0, 1, 101), passes)
    return None if share is None else lambda batch: blend(share)(batch[0])


@cache
def _deliveries() -> Batch:
    """Minutes, whose spread grows with the traffic."""
    draw = partial(torch.randn, generator=_fixed())
    x = draw(200_000, 6)
    spread = 3 * (0.7 * x[:, 1]).exp()
    return x, 8 * x[:, 0] + 4 * x[:, 2].tanh() + spread * draw(200_000)


def _lateness(outputs: Tensor, batch: Batch) -> Tensor:
    return batch[1] - 10 * outputs[:, 0]


def _absolute_error(outputs: Tensor, batch: Batch) -> Tensor:
    return _lateness(outputs, batch).abs().mean()


def _conformal_padding(model: nn.Module, held: Batch) -> Predictor | None:
    padding = conformal(_lateness(model(held[0]), held) - 2, 0.05)
    return shifted(model, None if padding is None else -max(padding, 0) / 10)


def _threshold_for_precision(model: nn.Module, held: Batch) -> Predictor | None:
    """Few rows pass the highest thresholds, so three starts share the risk."""
    scores = model(held[0])[:, 0]

    def passes(threshold: float) -> bool:
        return lower(held[1][scores > threshold] == 1, calibration.RISK / 3) >= 0.8

    starts = scores.quantile(torch.tensor([0.96, 0.93, 0.9])).tolist()
    found = [last_passing(np.arange(start, -5, -0.02), passes) for start in starts]
    return shifted(model, min((end for end in found if end is not None), default=None))


def _each_false_alarm_rate(logits: Tensor, batch: Batch) -> Constraint:
    return fairness.rate_bound(
        "false_positive_rate", logits, *batch[1:], at_most=0.03, num_groups=2, probabilities=False
    )


def _alarm_threshold_for_each_sex(model: nn.Module, held: Batch) -> Predictor | None:
    scores = model(held[0])[:, 0]
    negatives = (scores[(held[1] == 0) & (held[2] == sex)] for sex in (0, 1))
    ends = [conformal(own, 0.03, each_of(2)) for own in negatives]
    if None in ends:
        return None
    thresholds = torch.tensor(ends).clamp(min=0)
    return lambda batch: model(batch[0]) - thresholds[batch[2], None]


def _wrong_answers(outputs: Tensor, batch: Batch) -> Tensor:
    """The first output says whether to answer, and the others are the classes' logits."""
    return outputs[:, 0].where(outputs[:, 1:].argmax(1) != batch[1], -torch.inf)


def _answering_loss(outputs: Tensor, batch: Batch) -> Tensor:
    return _class_loss(outputs[:, 1:], batch) + F.softplus(-outputs[:, 0]).mean() / 5


class _GatedByOdds(nn.Module):
    """It answers where the top class's log odds pass a learnt threshold, as the peer does."""

    def __init__(self) -> None:
        super().__init__()
        self.classifier = mlp(12, 64, 5)
        self.threshold = nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor) -> Tensor:
        logits = self.classifier(x)
        ranked = logits.sort(1).values
        log_odds = ranked[:, -1] - ranked[:, :-1].logsumexp(1)
        return torch.cat([log_odds[:, None] - self.threshold, logits], 1)


def _threshold_on_confidence(model: nn.Module, held: Batch) -> Predictor | None:
    def gated(batch: Batch, threshold: float) -> Tensor:
        logits = model(batch[0])[:, 1:]
        return torch.cat([logits.softmax(1).amax(1, keepdim=True) - threshold, logits], 1)

    threshold = conformal(_wrong_answers(gated(held, 0), held), 0.03)
    return None if threshold is None else lambda batch: gated(batch, threshold)


def _abstention(network: Callable[[], nn.Module]) -> Use:
    return Use(
        _five_classes,
        (6000, 3000),
        network,
        _answering_loss,
        lambda outputs, batch: share_bound(_wrong_answers(outputs, batch), at_most=0.03),
        lambda outputs, _: (outputs[:, 0] <= 0).float().mean(),
        _threshold_on_confidence,
        free_loss_of=lambda outputs, batch: _class_loss(outputs[:, 1:], batch),
    )


_adult_network = partial(mlp, 107, 64, 1)
TUNED_ON = {
    "recall": Use(
        _adults,
        (4000, 2000),
        _adult_network,
        _binary_loss,
        _each_recall,
        _error,
        _threshold_for_each_sex,
    ),
    "parity": Use(
        _adults_without_sex,
        (4000, 2000),
        partial(mlp, 105, 64, 1),
        _binary_loss,
        _parity,
        _error,
        _threshold_for_parity,
    ),
    "alarms": Use(
        _alarms,
        (6000, 3000),
        partial(mlp, 20, 64, 1),
        _binary_loss,
        partial(_floor, "recall", 0.9),
        _false_alarms,
        _threshold_for_recall,
        mapie=("recall", 0.9),
    ),
    "coverage": Use(
        _uneven_noise,
        (6000, 3000),
        partial(mlp, 5, 64, 2),
        _width,
        lambda ends, batch: share_bound(_outside(ends, batch), batch[2], at_most=0.1, num_groups=3),
        _width,
        _conformal_for_each_region,
        free_loss_of=_gaussian_loss,
    ),
    "negative flips": Use(
        _adults_and_old_logits,
        (6000, 3000),
        _Update,
        _binary_loss,
        lambda logits, batch: share_bound(_flips(logits, batch), at_most=0.01),
        _error,
        _blend_of_logits,
    ),
    "five classes": Use(
        _five_classes,
        (6000, 4000),
        partial(mlp, 12, 64, 5),
        _class_loss,
        partial(_floor, "recall", 0.6),
        _error,
        _adjusted_logits,
    ),
    "forgetting": Use(
        _mirrored_and_plain,
        (2000, 1500),
        lambda: copy.deepcopy(classifier()),
        lambda logits, batch: _class_loss(logits[:, 0], batch),
        _old_errors,
        lambda logits, batch: _error(logits[:, 0], batch),
        _blend_of_weights,
        baseline=classifier,
    ),
    "pretrained": Use(
        docstrings.encoded,
        (1500, 1000),
        docstrings.Reader,
        _binary_loss,
        partial(_floor, "recall", 0.9),
        _false_alarms,
        _threshold_for_recall,
        mapie=("recall", 0.9),
        steps=300,
        batch_size=64,
        lr=2e-3,
    ),
    "abstention by the odds": _abstention(_GatedByOdds),
}
# These chose no defaults.
HELD_OUT = {
    "percentile": Use(
        _deliveries,
        (6000, 3000),
        partial(mlp, 6, 64, 1),
        _absolute_error,
        lambda outputs, batch: share_bound(_lateness(outputs, batch) - 2, at_most=0.05),
        _absolute_error,
        _conformal_padding,
    ),
    "precision": Use(
        _adults,
        (4000, 3000),
        _adult_network,
        _binary_loss,
        partial(_floor, "precision", 0.8),
        _misses,
        _threshold_for_precision,
        mapie=("precision", 0.8),
    ),
    "false alarms": Use(
        _adults,
        (4000, 3000),
        _adult_network,
        _binary_loss,
        _each_false_alarm_rate,
        _misses,
        _alarm_threshold_for_each_sex,
    ),
    "abstention": _abstention(partial(mlp, 12, 64, 6)),
}
