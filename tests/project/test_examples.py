"""The examples, run as a user runs them."""

import re

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit

from fair_logistic_regression import BOUND, RIDGE
from helpers import adult

pytestmark = pytest.mark.slow


def test_the_demo_fits_on_a_screen_and_ends_with_a_certificate(example, tmp_path):
    output = example("fair_logistic_regression.py", "--output", tmp_path / "plot.png")
    recalls = np.array(re.findall(r"men +([\d.]+)% -> ([\d.]+)%", output), float)
    assert len(recalls) == 2 and recalls[:, 0].min() < 55 and recalls[:, 1].min() > 64
    lines = output.splitlines()
    assert len(lines) <= 24 and lines[-2].startswith("Met with 95% confidence, for new data")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_loss_gap_agrees_with_slsqp(example, tmp_path):
    output = example("fair_logistic_regression.py", "--loss-gap", "--output", tmp_path / "plot.png")
    x, y, group, _ = (column.numpy() for column in adult.load(torch.float64)[0])
    means = np.eye(4)[:, group] / np.bincount(group)[:, None]
    losses = lambda w: means @ np.logaddexp(0, (1 - 2 * y) * (x @ w))
    slopes = lambda w: (means * (expit(x @ w) - y)) @ x
    centre = np.eye(4) - 0.25
    expected = minimize(
        lambda w: (losses(w).mean() + RIDGE / 2 * w @ w, slopes(w).mean(0) + RIDGE * w),
        np.zeros(x.shape[1]),
        jac=True,
        constraints={
            "type": "ineq",
            "fun": lambda w: BOUND - centre @ losses(w),
            "jac": lambda w: -centre @ slopes(w),
        },
        options={"ftol": 1e-10, "maxiter": 500},
    )
    assert (centre @ losses(expected.x)).max() == pytest.approx(BOUND)
    assert float(re.findall(r"objective ([\d.]+),", output)[0]) == pytest.approx(
        expected.fun, abs=1e-5
    )
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_papers_setting(example, tmp_path):
    output = example("fair_logistic_regression.py", "--paper", "--output", tmp_path / "plot.png")
    proximal, momentum, newton = map(int, re.findall(r"step +(\d+).*\n(?:FL|saved)", output))
    assert newton < momentum < proximal


def test_the_fair_mlp_meets_its_hard_rates(example):
    free, _, train, test = map(float, re.findall(r"largest gap ([\d.]+)", example("fair_mlp.py")))
    assert train <= 0.055 and test < 0.08 < free


def test_the_pinn_keeps_its_boundary_better_than_a_plain_sum(example, tmp_path):
    output = example("pinn.py", "--steps", "10", "--penalties", "1", "--output", tmp_path / "p.png")
    ours, penalty = map(float, re.findall(r"(\S+) on the boundary", output))
    assert ours < penalty / 2 and (tmp_path / "p.png").exists()


def test_the_gates_keep_as_many_features_as_asked(example):
    words = example("sparsity.py", "--features", "10", "--steps", "1000").split()
    assert 9 < float(words[3]) <= 10.2 and float(words[-1]) > 0.82


def test_the_curve_from_warm_starts_agrees_with_whole_runs(example, tmp_path):
    output = example("tradeoff.py", "--cold", "--output", tmp_path / "curve.png")
    gaps, losses = np.array(re.findall(r"^gap (\S+) +loss (\S+)", output, re.M), float).T
    cold = np.array(re.findall(r"cold: gap (\S+) +loss (\S+)", output), float)
    assert (np.diff(gaps) < 0).all() and gaps[-1] < gaps[0] / 8 and losses[-1] > 1.1 * losses[0]
    assert np.interp(cold[:, 0], gaps[::-1], losses[::-1]) == pytest.approx(cold[:, 1], rel=0.02)


def test_the_pipeline_is_accurate_and_prints_its_verdict(example):
    output = example("fair_pipeline.py")
    assert float(re.findall(r"folds: ([\d.]+)%", output)[0]) > 83
    assert "\nMet on these 32,561 samples: 2 met." in output
