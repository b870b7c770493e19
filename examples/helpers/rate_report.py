"""The demo's table and picture: what each group gains from a floor on recall, and what it pays."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

TITLES = {"recall": "recall", "false_positive_rate": "false positive rate", "error": "error"}
BAR_HEIGHT = 0.4

Rates = dict[str, dict[str, float]]  # by the rate's name, then by the group's


def print_table(groups: list[str], free: Rates, constrained: Rates) -> None:
    """Print a line for each group, with each rate of the free and of the constrained model."""
    header = "".join(f"{title:>22}" for title in TITLES.values())
    print(f"{'':18}{header}")
    for group in groups:
        line = f"{group:18}"
        for rate in TITLES:
            line += f"{free[rate][group]:13.1%} -> {constrained[rate][group]:5.1%}"
        print(line)
    print()


def draw(figure: Figure, groups: list[str], free: Rates, constrained: Rates, floor: float) -> None:
    """Draw a panel for each rate, with a pair of bars for each group."""
    panels = figure.subplots(1, len(TITLES), sharey=True)
    for axes, rate in zip(panels, TITLES, strict=True):
        _draw_bars(axes, groups, free[rate], shift=-BAR_HEIGHT / 2, color="0.8")
        _draw_bars(axes, groups, constrained[rate], shift=BAR_HEIGHT / 2, color="skyblue")
        effect = "Gain" if rate == "recall" else "Cost"
        axes.set(title=f"{effect}: {TITLES[rate]}", xlabel="% on test data")

    recall_axes = panels[0]
    recall_axes.set_yticks(range(len(groups)), groups)
    recall_axes.invert_yaxis()
    floor_line = recall_axes.axvline(100 * floor, color="black", linestyle="--", linewidth=1)
    handles = [*recall_axes.containers, floor_line]
    labels = ["unconstrained", "constrained", f"floor of {floor:.0%}"]
    figure.legend(handles, labels, loc="outside upper center", ncols=3)


def _draw_bars(
    axes: Axes, groups: list[str], by_group: dict[str, float], shift: float, color: str
) -> None:
    positions = np.arange(len(groups)) + shift
    percentages = [100 * by_group[group] for group in groups]
    bars = axes.barh(positions, percentages, BAR_HEIGHT, color=color)
    axes.bar_label(bars, fmt="%.1f", label_type="center", fontsize=8)
