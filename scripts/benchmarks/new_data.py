"""Whether a parity bound holds on new data, and at what accuracy, beside Fairlearn's reduction."""

import warnings
from functools import cache, partial

import numpy as np
import torch
from fairlearn.reductions import DemographicParity, ExponentiatedGradient
from harness import common
from matplotlib.figure import Figure
from problems import fair_data
from problems.fair_data import Rows
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional as F

from torch_fl import FLAdam, fairness

BOUND, STEPS, SEEDS = 0.03, 1500, range(20)  # the settings were chosen on seeds from 100 on
TIGHTENED = (0.001, 0.01, 0.02, BOUND)
WAYS = ("batches alone", "training set, 90%", "held-out third, 90%")


def fl_adam(train: Rows, test: Rows, way: str, hidden: int = 0) -> np.ndarray:
    """Logistic regression with scikit-learn's default ridge, or else an MLP."""
    x, y, group = map(torch.tensor, train)
    layers = [nn.Linear(x.shape[1], hidden), nn.ReLU()] if hidden else []
    model = nn.Sequential(*layers, nn.Linear(hidden or x.shape[1], 1), nn.Flatten(0))
    optimizer = FLAdam(model.parameters(), 3e-3 if hidden else 0.03)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    parity, count = partial(fairness.demographic_parity, bound=BOUND, num_groups=2), len(x)
    if way == "training set, 90%":
        parity = fairness.HeldOut(parity, model, x, group, confidence=0.9)
    elif way == "held-out third, 90%":
        count = 2 * len(x) // 3
        parity = fairness.HeldOut(parity, model, x[count:], group[count:], confidence=0.9)
    for rows in torch.randint(count, (STEPS, 512)):
        optimizer.zero_grad()
        logits = model(x[rows])
        loss = F.binary_cross_entropy_with_logits(logits, y[rows])
        ridge = 0 if hidden else model[0].weight.square().sum() / (2 * count)
        optimizer.backward(loss + ridge, ineq=parity(logits, group[rows]))
        optimizer.step()
        scheduler.step()
    return (model(torch.tensor(test.x)) > 0).float().numpy()


def reduction(train: Rows, test: Rows, bound: float) -> np.ndarray:
    """Its classifier is random, so this gives each row's chance of a positive."""
    fitted = ExponentiatedGradient(
        LogisticRegression(max_iter=1000), DemographicParity(difference_bound=bound)
    ).fit(train.x, train.y, sensitive_features=train.group)
    return sum(w * fitted.predictors_[at].predict(test.x) for at, w in fitted.weights_.items())


def run(name: str, way: str | float, hidden: int, seed: int) -> tuple[float, float, bool]:
    """Test accuracy, the largest test gap, and whether a group was called too small."""
    torch.manual_seed(seed)
    train, test = fair_data.split(name, seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        is_ours = way in WAYS
        positive = fl_adam(train, test, way, hidden) if is_ours else reduction(train, test, way)
    gap = max(abs(positive[test.group == group].mean() - positive.mean()) for group in (0, 1))
    accuracy = np.where(test.y, positive, 1 - positive).mean()
    return float(accuracy), float(gap), any("too small" in str(w.message) for w in caught)


@cache
def results(names: tuple[str, ...], ways: tuple, hidden: int) -> dict[tuple, np.ndarray]:
    """A row for each seed."""
    cases = [(name, way) for name in names for way in ways]
    jobs = [(*case, hidden, seed) for case in cases for seed in SEEDS]
    runs = common.run_all(f"new_data_{hidden}", run, [job for job in jobs if job[1] in WAYS])
    runs |= common.run_once("fairlearn_runs", run, [job for job in jobs if job[1] not in WAYS])
    return {case: np.array([runs[*case, hidden, seed] for seed in SEEDS]) for case in cases}


def cells(runs: np.ndarray) -> list[object]:
    accuracy, gap, warned = runs.T
    return [(gap <= BOUND).sum(), f"{gap.mean():.4f}", f"{accuracy.mean():.2%}", int(warned.sum())]


HEADER = [f"bound holds, of {len(SEEDS)}", "test gap", "accuracy", '"too small"']


def linear() -> str:
    found, rows = results(tuple(fair_data.NAMES), WAYS + TIGHTENED, 0), []
    figure = Figure(figsize=(13, 3.3), layout="constrained")
    for axes, name in zip(figure.subplots(1, 5), fair_data.NAMES, strict=True):
        peer = np.array([found[name, bound] for bound in TIGHTENED])
        peer = peer[np.argsort(peer[:, :, 1].mean(1))]
        accuracies, gaps, _ = peer.mean(1).T
        axes.plot(gaps, 100 * accuracies, ".-", c="0.5", label="ExponentiatedGradient")
        rows.append([name, "ExponentiatedGradient", *cells(found[name, BOUND])[:3], "", ""])
        for way, marker in zip(WAYS, "s*o", strict=True):
            accuracy, gap, _ = (runs := found[name, way]).T
            lead = accuracy - [np.interp(gap.mean(), gaps, own) for own in peer[:, :, 0].T]
            error = 100 * lead.std(ddof=1) / len(lead) ** 0.5
            rows.append([name, way, *cells(runs), f"{100 * lead.mean():+.2f} ± {error:.2f}"])
            axes.errorbar(gap.mean(), 100 * accuracy.mean(), error, fmt=marker, ms=8, label=way)
        axes.axvline(BOUND, c="k", ls="--", lw=1)
        axes.set(title=name, xlabel="mean test gap", xlim=(0, None))
    figure.axes[0].set_ylabel("test accuracy, %")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    common.save(figure, "new_data")
    return common.table(["data", "method", *HEADER, "lead, in points"], rows)


def mlp() -> str:
    found = results(("Crime",), WAYS, 64)
    rows = ([*case, *cells(runs)] for case, runs in found.items())
    return common.table(["data", "method", *HEADER], rows)


if __name__ == "__main__":
    common.main("fairness.md", [linear, mlp])
