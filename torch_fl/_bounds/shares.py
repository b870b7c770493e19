"""What each sample adds to a rate's numerator and denominator."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fl._core.constraints.scores import UnstatedScores, ambiguous_scores
from torch_fl._core.torch_internals import is_squashed

from .columns import as_tensor, column, in_range, insist, widened

Rate: TypeAlias = Literal[
    "positive_rate",
    "recall",
    "false_positive_rate",
    "error",
    "precision",
    "negative_predictive_value",
    "f1",
]
DIVIDE_BY_DECISIONS = ("precision", "negative_predictive_value", "f1")
# A smooth step spans twice the share that may be over it, but at least these many samples.
_FEWEST_NEAR = 0.05
_NEAR_SAMPLES = 8
_SLOPED = 4  # logits from the threshold, within which a quarter of the samples are kept


class Shares(NamedTuple):
    """Tensors are (samples, versions, quantities). The first version has the gradient.

    The last one is measured: with hard rates it counts decisions. A quantity is a rate, or that of
    one class or label.
    """

    titles: list[str]  # of the quantities
    numerator: Tensor
    denominator: Tensor
    counted: Tensor  # 1 for the samples that the quantity is about, whatever their predictions
    is_rate: bool = True
    is_count: bool = True  # whether each sample's measured value is 0 or 1 by its type
    unstated: UnstatedScores | None = None
    is_f1: bool = False


def of_losses(losses: Tensor) -> Shares:
    what = "losses (use reduction='none')"
    each = widened(column(losses, what, _length(losses, what), losses.device)).view(-1, 1, 1)
    ones = torch.ones_like(each)
    return Shares(["loss"], each, ones, ones, is_rate=False, is_count=False)


def of_values(values: Tensor, measured: Any) -> Shares:
    length = _length(values, "values")
    if values.dim() > 2 or values.is_complex():
        raise ValueError(
            "values must hold one real number for each sample, or one row of them, but the shape "
            f"is {tuple(values.shape)}. Reduce or flatten the other dimensions."
        )
    columns = values.shape[1] if values.dim() == 2 else 1
    each = widened(values).reshape(length, 1, columns)
    is_count = values.dtype == torch.bool
    if measured is not None:
        hard_values = as_tensor(measured, "measured", values.device).detach()
        if hard_values.shape not in ((length, columns), (length,) if columns == 1 else None):
            raise ValueError(
                f"measured must have the shape of values, {tuple(values.shape)}, but has "
                f"{tuple(hard_values.shape)}. Pass each sample's hard value, and not their mean."
            )
        is_count = hard_values.dtype == torch.bool
        each = torch.cat([each, hard_values.to(each).reshape(each.shape)], 1)
    ones = torch.ones_like(each)
    titles = ["mean"] if columns == 1 else [f"column {c} mean" for c in range(columns)]
    return Shares(titles, each, ones, ones, is_rate=False, is_count=is_count)


def of_excesses(excess: Tensor, at_most: float) -> Shares:
    """Count the samples that are over 0. `at_most` is the largest share that any group may have."""
    length = _length(excess, "excess")
    if excess.dtype == torch.bool:
        raise TypeError(
            "excess is boolean, so it has no gradient. Pass how far each sample is over its limit: "
            "for `delay > 5`, write `delay - 5`."
        )
    shares = of_values(excess, excess > 0)
    columns = shares.numerator[:, 0]
    smooth = _smooth_step(columns, at_most) if length else columns
    names = [title.replace("mean", "share") for title in shares.titles]
    return shares._replace(
        titles=names, numerator=torch.stack([smooth, shares.numerator[:, 1]], 1), is_rate=True
    )


def _smooth_step(excess: Tensor, at_most: float) -> Tensor:
    """A step at 0, as wide as the samples near 0 lie apart. So it suits any unit."""
    is_infinite = excess.isinf()
    distances = excess.detach().abs()
    distances = distances.where(~is_infinite & (distances > 0), math.nan)
    near = max(2 * min(at_most, 1 - at_most), _FEWEST_NEAR, _NEAR_SAMPLES / len(excess))
    width = distances.nanquantile(min(near, 0.5), 0).nan_to_num(1) / 2
    # Its tails are long, so samples that are far over still have a gradient.
    step = 0.5 + torch.atan(excess.where(~is_infinite, 0) / width) / math.pi
    return step.where(~is_infinite, (excess > 0).to(step))


def of_rates(
    rates: tuple[Rate, ...],
    logits: Tensor,
    labels: Any,
    hard: bool = True,
    threshold: float = 0.5,
    probabilities: bool | None = None,
    multilabel: bool = False,
) -> Shares:
    for rate in rates:
        if rate not in get_args(Rate):
            raise ValueError(f"Unknown rate {rate!r}. Choose from {', '.join(get_args(Rate))}.")
    predicted = _predictions(logits, hard, threshold, bool(probabilities), multilabel)
    unstated = None
    if probabilities is None:
        if is_squashed(logits):
            raise ambiguous_scores("These scores come from a sigmoid or a softmax")
        is_argmax = hard and predicted.shape[2] > 1 and not multilabel  # alike in both readings
        if not is_argmax:
            unstated = UnstatedScores(logits.detach(), threshold if hard else None)
    if labels is None and rates != ("positive_rate",):
        raise ValueError(f"The {rates[0]} needs labels.")
    actual = predicted if labels is None else _one_hot(labels, predicted, multilabel)
    noun = "label" if multilabel else "class"
    titles = []
    parts = []
    for rate in rates:
        part = fraction(rate, predicted, actual, multilabel)
        parts.append(part)
        title = rate.replace("_", " ")
        classes = part[0].shape[2]
        if classes == 1:
            titles.append(title)
        else:
            titles += [f"{noun} {number} {title}" for number in range(classes)]
    if len(parts) == 1:
        return Shares(titles, *parts[0], is_count=hard, unstated=unstated, is_f1=rates == ("f1",))
    numerator, denominator, counted = (torch.cat(each, 2) for each in zip(*parts, strict=True))
    return Shares(titles, numerator, denominator, counted, is_count=hard, unstated=unstated)


def fraction(
    rate: Rate, predicted: Tensor, actual: Tensor, multilabel: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each sample's numerator and denominator for a rate, and whether it is counted."""
    if rate in ("recall", "false_positive_rate"):
        among = (actual if rate == "recall" else 1 - actual).expand_as(predicted)
        return predicted * among, among, among
    if rate == "precision":
        return predicted * actual, predicted, torch.ones_like(predicted)
    if rate == "negative_predictive_value":
        return (1 - predicted) * (1 - actual), 1 - predicted, torch.ones_like(predicted)
    if rate == "f1":
        return 2 * predicted * actual, predicted + actual, torch.ones_like(predicted)
    if rate == "positive_rate":
        share = predicted
    elif predicted.shape[2] > 1 and not multilabel:
        share = 1 - (predicted * actual).sum(2, keepdim=True)
    else:
        share = torch.lerp(predicted, 1 - predicted, actual)
    ones = torch.ones_like(share)
    return share, ones, ones


def _predictions(
    logits: Tensor, hard: bool, threshold: float, probabilities: bool, multilabel: bool
) -> Tensor:
    """Smooth, and then as decisions if `hard`. A binary model has the positive class alone."""
    length = _length(logits, "logits")
    if logits.dim() > 2 or not 0 < threshold < 1:
        raise ValueError(
            "Need logits with one number or one row for each sample, and a threshold that is a "
            f"probability in (0, 1), but got the shape {tuple(logits.shape)} and {threshold}."
        )
    if probabilities:
        insist(~((logits < 0) | (logits > 1)), "probabilities=True needs numbers from 0 to 1.")
    scores = widened(logits if logits.dim() == 2 else logits.reshape(length, 1))
    is_stand_in = hard and scores.requires_grad and not probabilities
    if scores.shape[1] > 1 and not multilabel:
        if threshold != 0.5:
            raise ValueError(
                "With several classes the highest one wins, so drop threshold=. For independent "
                "labels, pass multilabel=True."
            )
        tempered = scores / _temperature(-scores.topk(2).values.diff()) if is_stand_in else scores
        smooth = scores if probabilities else tempered.softmax(1)
        classes = torch.arange(scores.shape[1], device=scores.device)
        decided = scores.argmax(1, keepdim=True) == classes
    elif probabilities:  # the sigmoid below, without a logarithm of 0
        odds = scores * (1 - threshold)
        smooth = odds / (odds + (1 - scores) * threshold)
        decided = scores > threshold
    else:
        shifted = scores if threshold == 0.5 else scores - math.log(threshold / (1 - threshold))
        tempered = shifted / _temperature(shifted.abs()) if is_stand_in else shifted
        smooth = tempered.sigmoid()
        decided = shifted > 0
    return torch.stack([smooth, decided.to(smooth)], 1) if hard else smooth[:, None]


def _temperature(distances: Tensor) -> Tensor | float:
    """Over 1 only where a sigmoid would be flat at most samples, as for scores in large units."""
    if not len(distances):
        return 1.0
    near = distances.detach().kthvalue(len(distances) // 4 + 1, 0).values
    return (near / _SLOPED).nan_to_num(1, 1).clamp(min=1)


def _one_hot(labels: Any, predicted: Tensor, multilabel: bool) -> Tensor:
    length, _, classes = predicted.shape
    labels = as_tensor(labels, "labels", predicted.device)
    if classes > 1 and multilabel != (labels.shape == (length, classes)):
        raise ValueError(
            f"labels has the shape {tuple(labels.shape)}. Pass one class for each sample, or "
            f"multilabel=True and independent labels of shape ({length}, {classes})."
        )
    if classes > 1 and multilabel:
        insist((labels == 0) | (labels == 1), "labels must be 0 or 1.")
        return labels[:, None].to(predicted)
    given = column(labels, "labels", length, predicted.device)
    advice = f"labels must be {'0 or 1' if classes < 3 else f'classes from 0 to {classes - 1}'}."
    ids = in_range(given.long().where(given.long() == given, -1), max(classes, 2), advice)
    return (ids[:, None] if classes == 1 else F.one_hot(ids, classes))[:, None].to(predicted)


def _length(numbers: Any, what: str) -> int:
    if not isinstance(numbers, Tensor):
        raise TypeError(f"{what} must be the model's tensor, not a {type(numbers).__name__}.")
    if not numbers.dim():
        raise ValueError(f"{what} must hold one number for each sample, but is a single number.")
    return len(numbers)
