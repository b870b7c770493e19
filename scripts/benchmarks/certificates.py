"""How often `certify` is right about new data, and at what cost beside the simple ways."""

import time
import warnings
from typing import Any

import numpy as np
import torch
from harness import calibration, common
from harness.calibration import CONFIDENCE
from harness.trainers import scheduled
from problems import docstrings
from problems.tasks import Batch
from problems.uses import HELD_OUT, TUNED_ON, Predictor, Use, shifted
from torch import nn

import torch_fl

USES = TUNED_ON | HELD_OUT
SEEDS = range(100, 120)  # the defaults were chosen on seeds below 100
MAPIE_METHODS = ("bonferroni_holm", "fixed_sequence")
DRAWS = 1000


def trained(use: Use, data: Batch, is_bounded: bool) -> tuple[nn.Module, torch.optim.Optimizer]:
    model = use.network()
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], use.lr)
    lagrangian = torch_fl.Lagrangian(optimizer) if is_bounded else None
    scheduler = scheduled(optimizer, "cosine", use.steps)
    for rows in torch.randint(len(data[0]), (use.steps, use.batch_size)):
        batch = tuple(column[rows] for column in data)
        outputs = model(batch[0])
        optimizer.zero_grad()
        if lagrangian is None:
            (use.free_loss_of or use.loss_of)(outputs, batch).backward()
        else:
            lagrangian(use.loss_of(outputs, batch), ineq=use.bound_of(outputs, batch)).backward()
        optimizer.step()
        scheduler.step()
    return model.eval(), optimizer


@torch.no_grad()
def judged(use: Use, predict: Predictor | None) -> list[float]:
    """The score on the whole population, and 1 if the bound is false there. NaN without a claim."""
    if predict is None:
        return [np.nan, np.nan]
    population = use.population()
    outputs = predict(population)
    truth = torch_fl.check(None, [population], ineq=lambda _, batch: use.bound_of(outputs, batch))
    return [use.score_of(outputs, population).item(), float(not truth.met)]


def ours(name: str, seed: int) -> list[float]:
    """As `judged`, and then the time of `certify` over that of the training."""
    use = USES[name]
    torch.manual_seed(seed)
    data, held_out = use.drawn()
    use.network()  # so that no download or import counts as training
    with warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        model, optimizer = trained(use, data, is_bounded=True)
        middle = time.process_time()
        options: dict[str, Any] = {"confidence": CONFIDENCE, "optimizer": optimizer}
        if use.baseline is not None:
            options["baseline"] = use.baseline()
        verdict = torch_fl.certify(
            model, [data], [held_out], loss=use.loss, ineq=use.bounds, **options
        )
        ratio = (time.process_time() - middle) / (middle - start)
    return [*judged(use, (lambda batch: model(batch[0])) if verdict else None), ratio]


def theirs(name: str, seed: int) -> list[list[float]]:
    """As `judged`, for the simple way and then for each of MAPIE's."""
    use = USES[name]
    torch.manual_seed(seed)
    data, held_out = use.drawn()
    model, _ = trained(use, data, is_bounded=False)
    with torch.no_grad():
        predictors = [use.peer(model, held_out)]
        for method in MAPIE_METHODS if use.mapie else ():
            logits = model(held_out[0])[:, 0]
            threshold = calibration.by_mapie(logits, held_out[1], *use.mapie, method)
            predictors.append(shifted(model, threshold))
    return [judged(use, predict) for predict in predictors]


def _claims(runs: np.ndarray) -> str:
    return f"{np.sum(runs[:, 0] >= 0)}, {np.nansum(runs[:, 1]):.0f}"


def _ratio(runs: np.ndarray, peer: np.ndarray) -> float:
    """Of the mean scores, over the splits in which both certify."""
    both = (runs[:, 0] >= 0) & (peer[:, 0] >= 0)
    return runs[both, 0].mean() / peer[both, 0].mean() if both.any() else np.nan


def uses() -> str:
    docstrings.encoded()
    jobs = [(name, seed) for name in USES for seed in SEEDS]
    peers = common.run_once("calibration_runs", theirs, jobs)
    found = common.run_all("certificates", ours, jobs)
    rows = []
    ratios = []
    for name in USES:
        runs = np.array([found[name, seed] for seed in SEEDS])
        simple, *mapies = np.array([peers[name, seed] for seed in SEEDS]).swapaxes(0, 1)
        mapie = max(mapies, key=lambda peer: np.nan_to_num(_ratio(runs, peer)), default=None)
        ratios.append(np.nanmax([_ratio(runs, peer) for peer in (simple, *mapies)]))
        rows.append(
            [
                name + " *" * (name in HELD_OUT),
                _claims(runs),
                _claims(simple),
                f"{np.sum((runs[:, 0] >= 0) & (simple[:, 0] >= 0))}",
                f"{np.nanmean(runs[:, 0]):.4f}",
                f"{_ratio(runs, simple):.2f}",
                "" if mapie is None else f"{_ratio(runs, mapie):.2f} ({_claims(mapie)})",
                f"{np.median(runs[:, 2]):.2f}, {runs[:, 2].max():.2f}",
            ]
        )
    header = ["use", "claims, false", "the peer's", "both claim", "score", "over the peer's"]
    table = common.table([*header, "over MAPIE's", "time over training's: median, most"], rows)
    mean = np.exp(np.mean(np.log(ratios)))
    return f"{table}\n\nThe geometric mean of the scores over the better peer's is {mean:.2f}."


def _hopeless(seed: int) -> bool:
    """The labels are coin flips, so every model's error is a half."""
    torch.manual_seed(seed)
    data, held_out = ((torch.randn(400, 20), torch.randint(2, (400,)).float()) for _ in range(2))
    model = nn.Linear(20, 1)

    def error(model: nn.Module, batch: Batch) -> torch_fl.Constraint:
        return torch_fl.fairness.rate_bound("error", model(batch[0]), batch[1], at_most=0.499)

    with warnings.catch_warnings(action="ignore"):
        loss = USES["recall"].loss
        return torch_fl.certify(
            model, [data], [held_out], loss=loss, ineq=error, confidence=CONFIDENCE
        ).met


def hopeless() -> str:
    claims = sum(common.run_all("hopeless", _hopeless, [(seed,) for seed in range(DRAWS)]).values())
    allowed = DRAWS * (1 - CONFIDENCE)
    return f"It made a claim in {claims} of {DRAWS:,} draws. The confidence allows {allowed:.0f}."


if __name__ == "__main__":
    common.main("benchmarks-guarantees.md", [uses, hopeless])
