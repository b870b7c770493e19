"""FairClassifier beside Fairlearn's two methods, at the same gap between the groups."""

import time
from itertools import product
from typing import Any

import numpy as np
from fairlearn.postprocessing import ThresholdOptimizer
from fairlearn.reductions import (
    DemographicParity,
    EqualizedOdds,
    ExponentiatedGradient,
    TruePositiveRateParity,
)
from harness import common
from problems import fair_data
from problems.fair_data import Rows
from sklearn.linear_model import LogisticRegression

from torch_fl.sklearn import FairClassifier

GAP, SEEDS = 0.03, range(20)  # the defaults were chosen on seeds from 100 on
METHODS = ("FairClassifier", "ExponentiatedGradient", "ThresholdOptimizer")
CROSSED_GAP = 0.05
MOMENTS = {
    "demographic_parity": DemographicParity,
    "equal_opportunity": TruePositiveRateParity,
    "equalized_odds": EqualizedOdds,
}


def built(method: str, train: Rows, seed: int) -> Any:
    plain, share = LogisticRegression(max_iter=1000), train.group.mean()
    if method == "ExponentiatedGradient":  # its bound is on the distance from the overall rate
        bound = GAP * max(share, 1 - share)
        return ExponentiatedGradient(plain, DemographicParity(difference_bound=bound))
    if method == "ThresholdOptimizer":
        return ThresholdOptimizer(estimator=plain, predict_method="predict_proba", tol=GAP)
    return FairClassifier(bound=GAP, random_state=seed)


def chances(model: Any, rows: Rows) -> np.ndarray:
    """Of a positive. Fairlearn's decisions are random, so they count by their expectation."""
    if isinstance(model, FairClassifier):
        return model.predict(rows.x)
    groups = {"sensitive_features": rows.group} if isinstance(model, ThresholdOptimizer) else {}
    return model._pmf_predict(rows.x, **groups)[:, 1]


def run(name: str, seed: int, method: str) -> list[float]:
    """The gaps on both parts, the test accuracy, and the seconds that the fit took."""
    parts = [part._replace(x=part.x.astype(float)) for part in fair_data.split(name, seed)]
    (train, test), start = parts, time.process_time()
    model = built(method, train, seed).fit(train.x, train.y, sensitive_features=train.group)
    seconds, found = time.process_time() - start, [chances(model, part) for part in parts]
    gaps = [
        np.ptp([own[part.group == group].mean() for group in (0, 1)])
        for own, part in zip(found, parts, strict=True)
    ]
    return [*map(float, gaps), float(np.where(test.y, found[1], 1 - found[1]).mean()), seconds]


def classifiers() -> str:
    found = common.run_all("classifiers", run, list(product(fair_data.NAMES, SEEDS, METHODS)))
    rows = []
    for name, method in product(fair_data.NAMES, METHODS):
        ours, own = (np.array([found[name, s, m] for s in SEEDS]).T for m in (METHODS[0], method))
        lead = 100 * (ours[2] - own[2])
        error = lead.std(ddof=1) / len(lead) ** 0.5
        cells = [f"{own[0].mean():.4f}", f"{own[1].mean():.4f}", f"{own[2].mean():.2%}"]
        cells += [f"{lead.mean():+.2f} ± {error:.2f}" if lead.any() else ""]
        rows.append([name, method, *cells, f"{np.median(own[3]):.2f}"])
    header = ["data", "method", "training gap", "test gap", "test accuracy", "our lead, in points"]
    return common.table([*header, "seconds"], rows)


def crossed_run(name: str, constraint: str, seed: int, method: str) -> list[float]:
    """The test gap, the test accuracy, and the seconds that the fit took."""
    train, test = fair_data.crossed_split(name, seed)
    model: Any = FairClassifier(constraint, CROSSED_GAP)
    if method == "ExponentiatedGradient":
        moment = MOMENTS[constraint](difference_bound=CROSSED_GAP / 2)
        model = ExponentiatedGradient(LogisticRegression(max_iter=1000), moment)
    start = time.process_time()
    try:
        model.fit(train.x, train.y, sensitive_features=train.group)
    except ValueError:  # ours refuses a rate that rests on one sample, or a ruined model
        return [np.nan] * 3
    seconds = time.process_time() - start
    found = chances(model, test)
    accuracy = np.where(test.y, found, 1 - found).mean()
    return [fair_data.gap(constraint, found, test), float(accuracy), seconds]


def crossed() -> str:
    cases = list(product(fair_data.CROSSED, MOMENTS))
    jobs = [(*case, seed, method) for case in cases for seed in range(5) for method in METHODS[:2]]
    found = common.run_all("crossed", crossed_run, jobs)
    rows = []
    for name, constraint in cases:
        ours, peer = (
            np.array([found[name, constraint, seed, method] for seed in range(5)])
            for method in METHODS[:2]
        )
        has_model = ~np.isnan(ours[:, 0])
        row = [name, constraint.replace("_", " "), str(has_model.sum())]
        if not has_model.any():
            rows.append(row + [""] * 4)
            continue
        ours = ours[has_model]
        peer = peer[has_model]
        row += [f"{own[:, 1].mean():.2%}, {own[:, 0].mean():.3f}" for own in (ours, peer)]
        row.append(f"{100 * np.min(ours[:, 1] - peer[:, 1]):+.2f}")
        rows.append([*row, f"{np.max(ours[:, 2] / peer[:, 2]):.2f}"])
    header = ["groups", "constraint", "fits, of 5", "ours: accuracy, test gap", "the peer's"]
    return common.table([*header, "our least lead, in points", "our time over its, at most"], rows)


if __name__ == "__main__":
    common.main("benchmarks-guarantees.md", [classifiers, crossed])
