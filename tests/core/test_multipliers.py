"""The multiplier solver, against its KKT conditions and SciPy."""

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from torch_fl._core.qp.multipliers import MultiplierProblem

seeds, sizes = st.integers(0, 10**6), st.integers(1, 25)


def draw(seed, m, rank, feasible=True):
    """Unit rows of the given rank, some repeated or opposite, and limits for `rows @ z`."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, 30))
    for i in rng.integers(m, size=m // 4):
        rows[i] = rows[rng.integers(m)] * rng.choice([-1, 1, 0])
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    equality = rng.random(m) < 0.3
    room = rng.exponential(size=m) * (rng.random(m) < 0.7) * ~equality
    limits = rows @ rng.normal(size=30) + room if feasible else rng.normal(size=m)
    return rng, rows, limits, equality


def solve(rows, limits, equality, guess):
    return MultiplierProblem(rows @ rows.T, equality).solve(limits, guess, lambda: 1e-13)


def assert_kkt(rows, limits, equality, multipliers, tol=1e-7):
    slack = rows @ (rows.T @ multipliers) + limits
    tol *= 1 + np.abs(rows.T @ multipliers).max()
    assert (multipliers[~equality] >= 0).all()
    assert (slack[~equality] >= -tol).all()
    assert np.abs(slack[equality | (multipliers != 0)]).max(initial=0) <= tol


@settings(max_examples=400)
@given(seeds, sizes, st.integers(0, 25), st.sampled_from([0, 3, 9]))
def test_kkt_conditions_at_every_rank_scale_order_and_guess(seed, m, rank, decades):
    rng, rows, limits, equality = draw(seed, m, rank)
    scale, order = 10 ** rng.uniform(-decades, decades, m), rng.permutation(m)
    scaled = (rows * scale[:, None])[order], (limits * scale)[order], equality[order]
    solution = solve(*scaled, guess=rng.random(m) < 0.5)
    multipliers = solution.multipliers[np.argsort(order)] * scale
    assert not solution.shortfall.any()
    assert_kkt(rows, limits, equality, multipliers)
    plain = solve(rows, limits, equality, np.zeros(m, bool)).multipliers
    np.testing.assert_allclose(rows.T @ multipliers, rows.T @ plain, atol=1e-6)


@settings(max_examples=400)
@given(seeds, sizes, st.integers(0, 8))
@example(1481, 22, 4)  # these two need a second attempt
@example(4756, 9, 1)
def test_contradictions_give_way_as_little_as_bounded_least_squares_says(seed, m, rank):
    _, rows, limits, equality = draw(seed, m, rank, feasible=False)
    multipliers, shortfall = solve(rows, limits, equality, np.zeros(m, bool))
    u, singular, _ = np.linalg.svd(rows)
    span, slacks = u[:, : (singular > 1e-9).sum()], np.eye(m)[:, ~equality]
    lower = np.repeat([-np.inf, 0], [span.shape[1], slacks.shape[1]])
    expected = -limits
    if len(lower):
        expected = lsq_linear(np.hstack([span, slacks]), limits, (lower, np.inf), "bvls", 1e-14).fun
    np.testing.assert_allclose(shortfall, expected, atol=1e-5)
    assert_kkt(rows, limits + shortfall, equality, multipliers, tol=1e-6)


def test_nearly_parallel_rows_are_not_taken_for_a_contradiction():
    rows = np.array([[1, 1e-5], [-1, 1e-5]])
    multipliers, shortfall = solve(
        rows, np.array([-1.0, -1.0]), np.zeros(2, bool), np.zeros(2, bool)
    )
    assert not shortfall.any()
    np.testing.assert_allclose(-rows.T @ multipliers, [0, -1e5], rtol=1e-5, atol=1e-4)
