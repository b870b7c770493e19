"""Units in which each variable, the objective and each constraint change by about 1."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.devices import to_host
from torch_fl._core.types import Array

from .problem import Problem, Sample

BAND = 1e3  # variables whose effects are this near the median keep their lengths
_ROUNDS = 10
_LEAP = 1e4  # the most that a round changes a length
_CHEAP = 2**18  # elements in a Jacobian
_FARTHEST = 1e20  # from its guess


class Units(NamedTuple):
    """The units of the variables, the objective and the constraints.

    They are powers of two, so that changing to them rounds nothing.
    """

    lengths: Tensor
    objective: float
    constraints: Array

    def reshapes(self, other: "Units") -> bool:
        """Whether the variables' lengths differ by more than a quasi-Newton method soon learns."""
        ratios = self.lengths / other.lengths
        return bool(ratios.max() > BAND * ratios.min())

    def differs(self, other: "Units") -> bool:
        """Whether the lengths differ in proportion, or any unit differs by more than `BAND`."""
        rows = [(float(u.lengths.max()), u.objective, *u.constraints) for u in (self, other)]
        logs = np.log(rows)
        if self.reshapes(other):
            return True
        largest_log_ratio = np.ptp(logs, axis=0).max()
        return bool(largest_log_ratio > np.log(BAND))


class LocalScales(NamedTuple):
    """How fast things change at one point, as one short probe from it shows."""

    sample: Sample
    gradient: Tensor  # of the Lagrangian
    forces: Tensor  # the size of the terms in it, or of its change over the lengths
    units: Units
    reach: float  # how far it seems to be to a solution, in lengths


def at_the_start(problem: Problem) -> LocalScales:
    """Measure the scales at the start.

    The guess for a variable's length is its size. At 0, it is that of its bounds or of the others.
    """
    sizes = problem.start.abs()
    widths = problem.upper - problem.lower
    typical_size = sizes[sizes > 0].median() if sizes.any() else 1.0
    has_width = (widths > 0) & widths.isfinite()
    guess_at_zero = torch.where(has_width, widths, typical_size)
    guess = sizes.where(sizes > 0, guess_at_zero)
    return measure(problem, None, None, guess)


def measure(
    problem: Problem, x: Tensor | None, multipliers: Array | None, guess: Tensor
) -> LocalScales:
    """Adjust the lengths until all variables have like effects. No `x` stands for the start."""
    position = problem.start if x is None else x
    # Where the answer is 0, the way that led there still gives a size.
    travelled = (position - problem.start).abs()
    sizes = torch.maximum(position.abs(), 1e-3 * travelled)
    # A length that is far too long can look right, by swelling the objective's unit with it.
    is_plausible = (guess <= BAND * sizes) | (sizes == 0)
    guess = guess.where(is_plausible, sizes)
    longest = torch.maximum(problem.upper - problem.lower, sizes)
    lengths = _fitted(guess, sizes)
    sample = None
    scales = None
    for attempt in range(_ROUNDS):
        centre = problem.off_the_bounds(lengths) if x is None else x
        if sample is None or not torch.equal(centre, sample.x):
            sample = Sample(problem, centre)
        probed = probe(problem, sample, multipliers, lengths, attempt)
        if probed is None:
            lengths = lengths / 128
            continue
        scales = probed
        wanted = _balanced(scales.forces, lengths)
        wanted = wanted.clamp(guess / _FARTHEST, guess * _FARTHEST)
        wanted = wanted.minimum(longest.maximum(lengths))
        is_far_off = not sizes.any() and not 1 / 30 < scales.reach < 30
        if is_far_off:
            wanted = wanted * scales.reach
        wanted = _fitted(wanted, sizes)
        is_valid = (wanted.isfinite() & (wanted > 0)).all()
        if torch.equal(wanted, lengths) or not is_valid:
            break
        lengths = wanted
    assert sample is not None
    return scales or _unprobed(sample, multipliers, _power_of_two(guess))


def probe(
    problem: Problem, here: Sample, multipliers: Array | None, lengths: Tensor, seed: int
) -> LocalScales | None:
    """Measure the scales over these lengths. Return None if anything is not finite."""
    step = max(1e-4, problem.eps ** (1 / 3))
    rng = np.random.default_rng(seed)
    move = step * lengths * torch.from_numpy(scatter(rng, lengths.shape)).to(lengths)
    # A variable that rests on a bound of 0 has no size, so it must not set that of the others.
    counts = (here.x != 0) | ((problem.lower != 0) & (problem.upper != 0))
    counts |= ~counts.any()
    stays_inside = problem.inside(here.x + move) == here.x + move
    move = counts * move.where(stays_inside, -move)
    if here.fault:
        return None
    there = Sample(problem, problem.inside(here.x + move))
    if there.fault:
        return None

    zeros = np.zeros(len(here.values))
    weights = zeros if multipliers is None else multipliers
    gradient = here.gradient(1, weights)
    violations = here.layout.violations(here.values)
    gradient_change = (there.gradient(1, weights) - gradient).abs() / step
    forces = torch.maximum(gradient_change, here.gradient(1, zeros).abs())
    objective = float((forces * lengths * counts).max()) or 1.0

    changes = np.abs(there.values - here.values) / step
    if 0 < len(changes) * lengths.numel() <= _CHEAP:  # along one move, terms may cancel
        jacobian = here.rows(np.arange(len(changes))).double()
        jacobian = jacobian * (lengths * counts).flatten()
        row_norms = jacobian.norm(dim=1).nan_to_num(posinf=0)
        changes = np.fmax(changes, to_host(row_norms))
    magnitudes = np.where(here.values, np.abs(here.values), 1)
    constraints = np.where(changes > 0, changes, magnitudes)

    # A constraint that binds counts at least as much as the objective, whatever its multiplier.
    binds = here.layout.equality | (weights != 0) | (here.values > 0)
    pulls = np.maximum(np.abs(weights), binds * objective / constraints)
    forces = torch.maximum(forces, there.gradient(0, pulls * scatter(rng, len(pulls))).abs())
    if not (forces * lengths).isfinite().all():
        return None

    slope = float((gradient * lengths).abs().max())
    curvature = float((gradient_change * lengths).abs().max())
    to_stationary = slope / curvature if curvature else 0
    to_feasible = (violations / constraints).max(initial=0)
    reach = max(to_stationary, to_feasible)
    objective_unit = 2.0 ** round(math.log2(objective))
    constraint_units = 2 ** np.log2(constraints).round()
    units = Units(lengths, objective_unit, constraint_units)
    return LocalScales(here, gradient, forces, units, min(reach or 1, _LEAP))


def _unprobed(sample: Sample, multipliers: Array | None, lengths: Tensor) -> LocalScales:
    """Return scales with these lengths and other units of 1, for where every probe failed."""
    if sample.fault:
        raise sample.fault
    count = len(sample.values)
    weights = np.zeros(count) if multipliers is None else multipliers
    gradient = sample.gradient(1, weights)
    units = Units(lengths, 1.0, np.ones(count))
    return LocalScales(sample, gradient, 0 * lengths, units, 1.0)


def _balanced(forces: Tensor, lengths: Tensor) -> Tensor:
    """Return lengths that move each variable's effect towards the median, if it is far from it."""
    effects = forces * lengths
    if not effects.any():
        return lengths
    median_effect = effects[effects > 0].log().median().exp()
    ratios = median_effect / effects
    is_off = (effects > 0) & ((ratios > BAND) | (ratios < 1 / BAND))
    # An effect grows with the length or with its square, and this power suits both.
    factors = ratios.pow(2 / 3).clamp(1 / _LEAP, _LEAP)
    return lengths.where(~is_off, lengths * factors)


def _fitted(lengths: Tensor, sizes: Tensor) -> Tensor:
    """Return lengths in the same proportions, in which the largest variable is about 1."""
    lengths = _power_of_two(lengths)
    largest = (sizes / lengths).max()
    return lengths * _power_of_two(largest) if largest > 0 else lengths


def _power_of_two(tensor: Tensor) -> Tensor:
    return tensor.log2().round().exp2()


def scatter(rng: np.random.Generator, shape: int | torch.Size) -> Array:
    """Return numbers with random signs, and sizes from 0.5 to 1.5 so that terms do not cancel."""
    uniform = rng.uniform(-1, 1, shape)
    return np.asarray(uniform + np.copysign(0.5, uniform))
