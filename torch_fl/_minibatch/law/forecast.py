"""Under gradient accumulation, predicts a step's whole value from its micro-batches so far.

Each micro-batch needs its weights before the later ones are seen. Weights that followed a partial
value would enforce the constraint on each micro-batch, which is more than was asked.

`State.forecast` holds three tables, with a row for each micro-batch and a column for each entry:
the last step's running values, and the sums of products and of squares for a regression.
"""

from dataclasses import dataclass

import numpy as np

from .signals import Observation
from .state import Array, Mask, State


@dataclass(frozen=True)
class ForecastTuning:
    """The regression of the whole value's change on the partial value's change."""

    fade: float = 0.95  # of its sums on each step, as the slope drifts with the model
    is_on: bool = True


def forecast_line(
    state: State, position: int, is_averaged: bool, tuning: ForecastTuning
) -> Array | None:
    """Return rows a, b and c, for which the whole value is about a + b (the value so far − c).

    It is None after a step's last micro-batch, or if there is nothing to go by.

    Args:
        position: of the micro-batch in its step, from 0.
        is_averaged: whether the micro-batches' values are averaged, or else summed.
    """
    last_values, products, squares = state.forecast
    micro_batch_count, entry_count = last_values.shape
    if position + 1 >= micro_batch_count or entry_count != state.entry_count or not tuning.is_on:
        return None
    slope = products[position] / np.where(squares[position] > 0, squares[position], np.inf)
    max_slope = 1 if is_averaged else micro_batch_count / (position + 1)
    return np.array([last_values[-1], slope.clip(0, max_slope), last_values[position]])


def updated_forecast(
    state: State, observation: Observation, is_passed: Mask, tuning: ForecastTuning
) -> Array:
    """Return `state.forecast` with this step taken in. It starts anew if the shape has changed."""
    running_values = observation.running_values
    if len(running_values) == 1:  # a single micro-batch needs no forecast
        running_values = running_values[:0]
    if state.forecast.shape[1:] != running_values.shape:
        zeros = 0 * running_values
        return np.array([running_values, zeros, zeros])
    if not len(running_values):
        return state.forecast

    last_values, products, squares = state.forecast
    changes = (running_values - last_values) * observation.is_seen
    fade = np.where(is_passed, tuning.fade, 1)
    products = fade * products + changes * changes[-1]
    squares = fade * squares + changes**2
    return np.array([last_values + changes, products, squares])
