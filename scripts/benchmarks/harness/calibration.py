"""What people do today for a guarantee: one number, set by exact tests on the held-out rows."""

import warnings
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
import torch
from scipy import stats
from torch import Tensor

Choice = TypeVar("Choice")

CONFIDENCE = 0.9
RISK = 1 - CONFIDENCE


def upper(hits: Tensor, risk: float = RISK) -> float:
    """Clopper and Pearson's upper end for the share of True."""
    count = int(hits.sum())
    return 1.0 if count == len(hits) else stats.beta.ppf(1 - risk, count + 1, len(hits) - count)


def lower(hits: Tensor, risk: float = RISK) -> float:
    return 1 - upper(~hits, risk)


def upper_gap(first: Tensor, second: Tensor) -> float:
    """Newcombe's upper end for the first share less the second."""
    a, b = first.double().mean().item(), second.double().mean().item()
    return a - b + np.hypot(upper(first) - a, b - lower(second))


def each_of(groups: int) -> float:
    """The risk for each of several thresholds, which are set on separate rows."""
    return 1 - CONFIDENCE ** (1 / groups)


def last_passing(choices: Iterable[Choice], passes: Callable[[Choice], bool]) -> Choice | None:
    """A fixed sequence of tests, from the safest choice on."""
    last = None
    for choice in choices:
        if not passes(choice):
            break
        last = choice
    return last


def conformal(scores: Tensor, share: float, risk: float = RISK) -> float | None:
    """The least of the scores that at most `share` of new ones will pass, but for the `risk`."""
    allowed = int(np.sum(stats.binom.cdf(np.arange(len(scores)), len(scores), share) <= risk)) - 1
    return None if allowed < 0 else scores.sort(descending=True).values[allowed].item()


def by_mapie(logits: Tensor, labels: Tensor, rate: str, floor: float, method: str) -> float | None:
    """The threshold on the logits that MAPIE's risk control picks."""
    from mapie.risk_control import BinaryClassificationController

    def chances(scores: np.ndarray) -> np.ndarray:
        positive = torch.from_numpy(scores[:, 0]).sigmoid().numpy()
        return np.stack([1 - positive, positive], 1)

    # Its default grid of hundredths is too coarse for a model that is sure of itself.
    grid = torch.linspace(-16, 8, 193, dtype=torch.float64).sigmoid().numpy()
    controller = BinaryClassificationController(
        chances, rate, floor, CONFIDENCE, list_predict_params=grid, fwer_method=method
    )
    with warnings.catch_warnings(action="ignore"):
        controller.calibrate(logits.double()[:, None].numpy(), labels.long().numpy())
    best = controller.best_predict_param
    return None if best is None else torch.tensor(best).logit().item()
