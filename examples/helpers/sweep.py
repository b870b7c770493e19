"""The picture of one constrained run beside a sweep of fixed penalty weights."""

from matplotlib.figure import Figure

Point = tuple[float, float]  # the constrained quantity, and the quality that was reached


def draw(
    constrained: Point, by_weight: dict[float, Point], bound: float, xlabel: str, ylabel: str
) -> Figure:
    """Return a figure with a star for the constrained run, and a curve through the other runs."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    if by_weight:
        points = [by_weight[weight] for weight in sorted(by_weight)]
        quantities, qualities = zip(*points, strict=True)
        axes.plot(quantities, qualities, "o-", color="0.55", label="a run for each fixed weight")
    for weight, point in by_weight.items():
        axes.annotate(f"{weight:g}", point, xytext=(6, 6), textcoords="offset points", color="0.3")
    axes.plot(*constrained, "*", markersize=16, color="C3", label="one run under the constraint")
    axes.axvline(bound, color="black", linestyle="--", linewidth=1, label="the bound")
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.margins(0.1)
    axes.legend()
    return figure
