"""`check`, `enforce` and `certify` against recorded runs, so that no change goes unnoticed.

After a change that is meant, run this file as a module to record them anew.
"""

from functools import partial
from pathlib import Path

import torch
from torch import nn

from tests.shared.every_optimizer import batch, weights
from tests.shared.replays import Replays
from torch_fl import Constraint, certify, check, enforce, fairness, mean_bound, share_bound

X, Y = batch(size=1200)
GROUPS = (X[:, 0] + X[:, 2] > 0.3).long()
LABELS = Y[:, 0] + X[:, 3] / 2 > 0
TRAINING = list(torch.arange(300).split(128))
HELD_OUT = [torch.arange(300, 1200)]


def fitted():
    """A linear model near the least loss."""
    model = nn.Linear(4, 2, dtype=torch.float64)
    with torch.no_grad():
        model.weight.copy_(0.6 * torch.eye(2, 4) + 0.01)
        model.bias.fill_(0.01)
    return model


def loss(model, rows):
    return (model(X[rows]) - Y[rows]).square().mean()


def floor(model, rows):
    return mean_bound(model(X[rows])[:, 0], GROUPS[rows], at_least=-0.1, num_groups=2)


def centred(model, rows):
    return Constraint(model(X[rows])[:, 1].mean() - 0.2, samples=len(rows))


def with_soft_ones(model, rows):
    out = model(X[rows])[:, 1]
    cheap = mean_bound(out, at_least=0.05, soft=True)
    return {
        "floor": floor(model, rows),
        "cheap": cheap,
        "dear": mean_bound(-out, at_most=-3, soft=True),
    }


def each_sample(model, rows):
    return Constraint(model(X[rows])[:, 0] - 1.2, index=rows, size=300)


def late(model, rows):
    return share_bound(Y[rows, 0] - model(X[rows])[:, 0] - 0.1, at_most=0.1)


def rates(model, rows):
    given = model(X[rows])[:, 0], LABELS[rows], GROUPS[rows]
    options = {"num_groups": 2, "probabilities": False}
    return {
        "odds": fairness.equalized_odds(*given, 0.3, **options),
        "ratio": fairness.rate_ratio("positive_rate", *given, 0.5, **options),
        "f1": fairness.rate_bound("f1", *given, at_least=0.6, **options),
        "precision": fairness.rate_bound(
            "precision", *given, at_least=0.6, sample_weight=X[rows, 1].abs(), **options
        ),
        "mean": floor(model, rows),
    }


def checked():
    verdict = check(fitted(), HELD_OUT + TRAINING, ineq=rates, confidence=0.9)
    return [[row[key] for key in ("value", "low", "high", "count")] for row in verdict.rows()]


def moved(function, *data, **options):
    model = fitted()
    verdict = function(model, TRAINING, *data, **{"loss": loss} | options)
    return [weights(model), [verdict.met, verdict.loss_before, verdict.loss_after]]


RUNS = {
    "check": checked,
    "enforce": partial(moved, enforce, ineq=floor),
    "an equality": partial(moved, enforce, ineq=floor, eq=centred),
    "the nearest weights": partial(moved, enforce, ineq=floor, loss=lambda *_: torch.zeros(())),
    "a margin": partial(moved, enforce, ineq=floor, confidence=0.9),
    "soft": partial(moved, enforce, ineq=with_soft_ones),
    "indexed": partial(moved, enforce, ineq=each_sample),
    "a count": partial(moved, enforce, ineq=late),
    "certify a mean": partial(moved, certify, HELD_OUT, ineq=floor),
    "certify a count": partial(moved, certify, HELD_OUT, ineq=late),
}
REPLAYS = Replays(Path(__file__).with_name("replays.json"), RUNS)
test_a_run_takes_its_recorded_course = REPLAYS.test()

if __name__ == "__main__":
    REPLAYS.record()
