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


def numbers(pattern, output):
    """Return what the pattern's groups capture as floats, with a row or an entry for each match."""
    return np.array(re.findall(pattern, output, re.MULTILINE), float)


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def solve_loss_gap_by_slsqp():
    """Return the least objective of the demo's --loss-gap problem, and the largest gap there."""
    train, _ = adult.load(torch.float64)
    x = train.x.numpy()
    y = train.y.numpy()
    group = train.group.numpy()
    group_averaging = np.eye(4)[:, group] / np.bincount(group)[:, None]
    centring = np.eye(4) - 0.25

    def group_losses(weights):
        return group_averaging @ np.logaddexp(0, (1 - 2 * y) * (x @ weights))

    def group_gradients(weights):
        logit_gradients = expit(x @ weights) - y
        return (group_averaging * logit_gradients) @ x

    def objective_and_gradient(weights):
        objective = group_losses(weights).mean() + RIDGE / 2 * weights @ weights
        gradient = group_gradients(weights).mean(0) + RIDGE * weights
        return objective, gradient

    result = minimize(
        objective_and_gradient,
        np.zeros(x.shape[1]),
        jac=True,
        constraints={
            "type": "ineq",
            "fun": lambda weights: BOUND - centring @ group_losses(weights),
            "jac": lambda weights: -centring @ group_gradients(weights),
        },
        options={"ftol": 1e-10, "maxiter": 500},
    )
    gaps = centring @ group_losses(result.x)
    return result.fun, gaps.max()


def test_the_demo_fits_on_a_screen_and_ends_with_a_certificate(example, tmp_path):
    plot = tmp_path / "plot.png"
    output = example("fair_logistic_regression.py", "--output", plot)

    free_recalls, bounded_recalls = numbers(r"men +([\d.]+)% -> ([\d.]+)%", output).T
    assert len(free_recalls) == 2
    assert free_recalls.min() < 55
    assert bounded_recalls.min() > 64

    lines = output.splitlines()
    assert len(lines) <= 24
    assert lines[-2].startswith("Met with 95% confidence, for new data")
    assert is_png(plot)


@pytest.mark.long
def test_the_loss_gap_agrees_with_slsqp(example, tmp_path):
    plot = tmp_path / "plot.png"
    output = example("fair_logistic_regression.py", "--loss-gap", "--output", plot)
    objective = numbers(r"objective ([\d.]+),", output)[0]

    expected_objective, largest_gap = solve_loss_gap_by_slsqp()
    assert largest_gap == pytest.approx(BOUND)
    assert objective == pytest.approx(expected_objective, abs=1e-5)
    assert is_png(plot)


@pytest.mark.long
def test_the_papers_setting(example, tmp_path):
    output = example("fair_logistic_regression.py", "--paper", "--output", tmp_path / "plot.png")
    # A method's last step is on the line before the next method's name, or before "saved".
    proximal_steps, momentum_steps, newton_steps = numbers(r"step +(\d+).*\n(?:FL|saved)", output)
    assert newton_steps < momentum_steps < proximal_steps


def test_the_fair_mlp_meets_its_hard_rates(example):
    output = example("fair_mlp.py")
    free_train_gap, _, train_gap, test_gap = numbers(r"largest gap ([\d.]+)", output)
    assert train_gap <= 0.055
    assert test_gap < 0.08 < free_train_gap


def test_the_pinn_keeps_its_boundary_better_than_a_plain_sum(example, tmp_path):
    plot = tmp_path / "plot.png"
    output = example("pinn.py", "--steps", "10", "--penalties", "1", "--output", plot)
    constrained_error, penalized_error = numbers(r"(\S+) on the boundary", output)
    assert constrained_error < penalized_error / 2
    assert is_png(plot)


def test_the_gates_keep_as_many_features_as_asked(example):
    output = example("sparsity.py", "--features", "10", "--steps", "1000")
    (expected_features,) = numbers(r"expected +([\d.]+)", output)
    (accuracy,) = numbers(r"test accuracy ([\d.]+)", output)
    assert 9 < expected_features <= 10.2
    assert accuracy > 0.82


@pytest.mark.long
def test_the_curve_from_warm_starts_agrees_with_whole_runs(example, tmp_path):
    output = example("tradeoff.py", "--cold", "--output", tmp_path / "curve.png")

    gaps, losses = numbers(r"^gap (\S+) +loss (\S+)", output).T
    assert (np.diff(gaps) < 0).all()
    assert gaps[-1] < gaps[0] / 8
    assert losses[-1] > 1.1 * losses[0]

    cold_gaps, cold_losses = numbers(r"cold: gap (\S+) +loss (\S+)", output).T
    losses_on_curve = np.interp(cold_gaps, gaps[::-1], losses[::-1])
    assert losses_on_curve == pytest.approx(cold_losses, rel=0.02)


def test_the_pipeline_is_accurate_and_prints_its_verdict(example):
    output = example("fair_pipeline.py")
    (accuracy,) = numbers(r"folds: ([\d.]+)%", output)
    assert accuracy > 83
    assert "\nMet on these 32,561 samples: 2 met." in output
