"""The picture of one constrained run beside a sweep of fixed penalty weights."""

from matplotlib.figure import Figure

Point = tuple[float, float]  # the constrained quantity, and the quality that was reached


def draw(ours: Point, by_weight: dict[float, Point], bound: float, **labels: str) -> Figure:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    if points := [by_weight[weight] for weight in sorted(by_weight)]:
        axes.plot(*zip(*points, strict=True), "o-", c="0.55", label="a run for each fixed weight")
    for weight, point in by_weight.items():
        axes.annotate(f"{weight:g}", point, (6, 6), textcoords="offset points", c="0.3")
    axes.plot(*ours, "*", ms=16, c="C3", label="one run under the constraint")
    axes.axvline(bound, c="k", ls="--", lw=1, label="the bound")
    axes.set(**labels)
    axes.margins(0.1)
    axes.legend()
    return figure
