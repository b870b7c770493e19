"""Whether a parity bound holds on new data, and at what accuracy, beside Fairlearn's reduction."""

import copy
import warnings
from itertools import product
from typing import Any

import numpy as np
import torch
from fairlearn.reductions import DemographicParity, ExponentiatedGradient
from harness import common
from harness.trainers import scheduled
from problems import fair_data
from problems.fair_data import Rows
from problems.tasks import Batch
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from torch_fl import fairness

BOUND = 0.03
TIGHTENED = (0.001, 0.01, 0.02, BOUND)
STEPS = 600
SEEDS = range(10)  # the settings were chosen on seeds from 100 on
CASES = [*((name, 0) for name in fair_data.NAMES), ("Crime", 64)]  # with their hidden units
WAYS = ("training alone", "margin", "steered", "certified")


def parity(model: nn.Module, batch: Batch) -> torch_fl.Constraint:
    logits = model(batch[0])
    return fairness.demographic_parity(logits, batch[2], BOUND, num_groups=2, probabilities=False)


def trained(data: Batch, hidden: int) -> tuple[nn.Module, dict[str, Any]]:
    """Logistic regression with scikit-learn's ridge, or an MLP. Also what `enforce` takes."""
    count, width = data[0].shape
    layers = [nn.Linear(width, hidden), nn.ReLU()] if hidden else []
    model = nn.Sequential(*layers, nn.Linear(hidden or width, 1), nn.Flatten(0))

    def loss(model: nn.Sequential, batch: Batch) -> Tensor:
        ridge = 0 if hidden else model[0].weight.square().sum() / (2 * count)
        return F.binary_cross_entropy_with_logits(model(batch[0]), batch[1]) + ridge

    optimizer = torch.optim.Adam(model.parameters(), 5e-3 if hidden else 0.03)
    lagrangian = torch_fl.Lagrangian(optimizer)
    scheduler = scheduled(optimizer, "cosine", STEPS)
    for rows in torch.randint(count, (STEPS, 512)):
        batch = tuple(column[rows] for column in data)
        optimizer.zero_grad()
        lagrangian(loss(model, batch), ineq=parity(model, batch)).backward()
        optimizer.step()
        scheduler.step()
    return model, {"loss": loss, "ineq": parity, "optimizer": optimizer}


def judged(positive: np.ndarray, test: Rows) -> list[float]:
    """The accuracy and the largest gap, from each row's chance of a positive."""
    gap = max(abs(positive[test.group == group].mean() - positive.mean()) for group in (0, 1))
    return [float(np.where(test.y, positive, 1 - positive).mean()), float(gap)]


def ours(name: str, hidden: int, seed: int) -> list[list[float]]:
    """As `judged`, for each of the ways. NaN where `certify` declines."""
    torch.manual_seed(seed)
    train, test = fair_data.split(name, seed)
    data = tuple(map(torch.tensor, train))
    count = 2 * len(train.y) // 3
    fitted = tuple(column[:count] for column in data)
    held_out = tuple(column[count:] for column in data)

    def on_the_test(model: nn.Module) -> list[float]:
        return judged((model(torch.tensor(test.x)) > 0).float().numpy(), test)

    with warnings.catch_warnings(action="ignore"):
        model, options = trained(data, hidden)
        results = [on_the_test(model)]
        torch_fl.enforce(model, [data], confidence=0.9, **options)
        results.append(on_the_test(model))

        model, options = trained(fitted, hidden)
        weights = copy.deepcopy(model.state_dict())
        torch_fl.enforce(model, [held_out], **options)
        results.append(on_the_test(model))
        model.load_state_dict(weights)
        verdict = torch_fl.certify(model, [fitted], [held_out], confidence=0.9, **options)
    return [*results, on_the_test(model) if verdict else [np.nan, np.nan]]


def reduction(name: str, bound: float, seed: int) -> list[float]:
    """Its classifier is random, so it counts by its expectation."""
    train, test = fair_data.split(name, seed)
    fitted = ExponentiatedGradient(
        LogisticRegression(max_iter=1000), DemographicParity(difference_bound=bound)
    ).fit(train.x, train.y, sensitive_features=train.group)
    return judged(fitted._pmf_predict(test.x)[:, 1], test)


def _cell(runs: np.ndarray, peer: np.ndarray | None = None) -> str:
    """`peer` has the reduction's runs at each bound, for a lead at the same mean gap."""
    has_model = ~np.isnan(runs[:, 0])
    if not has_model.any():
        return "declines"
    accuracy, gap = runs[has_model].T
    text = f"{np.sum(gap <= BOUND)} of {len(gap)}, {accuracy.mean():.1%}"
    if peer is None:
        return text
    accuracies, gaps = peer[:, has_model].mean(1).T
    order = gaps.argsort()
    lead = accuracy.mean() - np.interp(gap.mean(), gaps[order], accuracies[order])
    return f"{text} ({100 * lead:+.1f})"


def ways() -> str:
    found = common.run_all("new_data", ours, [(*case, seed) for case in CASES for seed in SEEDS])
    jobs = list(product(fair_data.NAMES, TIGHTENED, SEEDS))
    peers = common.run_once("fairlearn_runs", reduction, jobs)
    rows = []
    for name, hidden in CASES:
        each = np.array([found[name, hidden, seed] for seed in SEEDS]).swapaxes(0, 1)
        peer = np.array([[peers[name, bound, seed] for seed in SEEDS] for bound in TIGHTENED])
        if hidden:
            rows.append([f"{name}, MLP", "", *map(_cell, each)])
        else:
            rows.append([name, _cell(peer[-1]), *(_cell(runs, peer) for runs in each)])
    return common.table(["data", "ExponentiatedGradient", *WAYS], rows)


if __name__ == "__main__":
    common.main("benchmarks-guarantees.md", [ways])
