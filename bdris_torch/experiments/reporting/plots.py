"""Curves of results, as figures fit for a paper."""

import math
import textwrap
import warnings
from dataclasses import replace
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from bdris_torch.errors import BdrisWarning
from bdris_torch.experiments.reporting.curves import Curve, curves_of, is_numeric
from bdris_torch.experiments.reporting.labels import (
    FRAME,
    Row,
    common_snr,
    is_error_rate,
    metric_title,
    value_name,
    varied_columns,
    x_column,
)
from bdris_torch.experiments.reporting.style import (
    COLUMN_INCHES,
    PAGE_INCHES,
    STYLE,
    PaperFigure,
    legend_inside,
    line_styles,
    separate,
)
from bdris_torch.experiments.reporting.users import rows_by_user
from bdris_torch.files.atomic import refreshed_path

WIDE_RANGING = ("ms_per_trial", "seconds", "iterations", "offset_rmse")
"""Metrics that get a logarithmic axis once they span a factor of ten."""
MOST_CURVES = 9
BAR_MARGIN = 0.04
"""The room beside the outermost error bars, as a share of the x axis."""


def plot(
    rows: list[Row], metric: str = "nmse_cascade_db", x: str | None = None, ax: Axes | None = None, bands: bool = False
) -> Figure:
    """Draw one metric, with a curve for each method and each value of whatever else varies.

    A new figure is one IEEE column wide. If more than nine curves would share it, it is a page wide, with a panel
    for each setting and every method in each panel. An error-rate curve has no point where no error was seen.

    Args:
        rows: dicts with the columns of results.csv.
        metric: the column along the y axis.
        x: "snr_db" or a varied setting, such as "system.K". By default it is the SNR, unless that has one value.
        ax: axes that take all the curves, and keep their own size and fonts.
        bands: whether to shade each mean's 95% interval. Results of several seeds get bars instead, of one
            standard deviation across the seeds.

    Returns:
        The figure that was drawn on.
    """
    x = x_column(rows, x)
    curves = curves_of(rows, metric, x)
    if ax is not None:
        legend_inside(ax, *_draw(ax, curves, line_styles(curves), metric, x, bands))
        return ax.figure.figure  # the whole figure, even if the axes are in a subfigure
    with mpl.rc_context(STYLE):
        if _crowded(curves):
            return _panels(curves, metric, x, bands)
        height = 2.65 + 0.11 * max(0, len(curves) - 4) + (0 if is_numeric(rows, x) else 0.5)
        figure = PaperFigure((COLUMN_INCHES, height), dpi=160, layout="constrained")
        return plot(rows, metric, x, figure.subplots(), bands)


def save_plots(rows: list[Row], folder: Path, metrics: list[str], x: str | None = None, bands: bool = False) -> None:
    """Write METRIC.pdf and METRIC.png for each metric that some row has.

    An ablation that needs panels is also drawn against its setting, as METRIC_by_SETTING. With several users,
    METRIC_of_each_user has a curve or a panel for each.
    """
    present = [metric for metric in metrics if any(row.get(metric) is not None for row in rows)]
    if rows and metrics and not present:
        warnings.warn("No figure was drawn: these results have none of plot.metrics.", BdrisWarning, stacklevel=2)
    for metric in present:
        along = {metric: x_column(rows, x)}
        varied = varied_columns(rows)
        if len(varied) == 1 and along[metric] == "snr_db" and _crowded(curves_of(rows, metric, "snr_db")):
            along[f"{metric}_by_{''.join(c if c.isalnum() else '_' for c in varied[0][5:])}"] = varied[0]
        for name, column in along.items():
            _save(plot(rows, metric, column, bands=bands), folder, name)
        of_users = [row for row in rows_by_user(rows) if metric in row]
        if of_users:
            _save(plot(of_users, metric, x, bands=bands), folder, f"{metric}_of_each_user")


def _save(figure: Figure, folder: Path, name: str) -> None:
    for suffix in ("png", "pdf"):
        with refreshed_path(folder / f"{name}.{suffix}") as path:
            figure.savefig(path)


def _crowded(curves: list[Curve]) -> bool:
    labels, settings = {curve.label for curve in curves}, {curve.setting for curve in curves if curve.setting}
    return len(curves) > MOST_CURVES and len(labels) > 1 and len(settings) > 1


def _panels(curves: list[Curve], metric: str, x: str, bands: bool) -> Figure:
    """A panel for each setting. The legend takes the place of one more."""
    settings = list(dict.fromkeys(curve.setting for curve in curves if curve.setting))
    methods = {curve.label: replace(curve, setting="") for curve in curves}
    styles = dict(zip(methods, line_styles(list(methods.values())), strict=True))
    across = 2 if len(settings) == 3 else 3
    down = math.ceil((len(settings) + 1) / across)
    height = 2.2 if is_numeric([point for curve in curves for point in curve.points], x) else 2.7
    figure = PaperFigure((PAGE_INCHES, height * down), dpi=160, layout="constrained")
    grid = list(figure.subplots(down, across, squeeze=False).flat)
    panels = grid[: len(settings)]
    for number, (axes, setting) in enumerate(zip(panels, settings, strict=True)):
        own = [replace(curve, setting="") for curve in curves if curve.setting in (setting, "")]
        _draw(axes, own, [styles[curve.label] for curve in own], metric, x, bands)
        axes.set_title(f"({ascii_lowercase[number % 26] * (1 + number // 26)}) {setting}")
        if number % across:
            axes.set_ylabel("")
    if x == "snr_db" or is_error_rate(metric):
        limits = [axes.get_ylim() for axes in panels]
        for axes in panels:
            axes.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
    for axes in grid[len(settings) :]:
        axes.set_axis_off()
    handles = [Line2D([], [], label=curve.method, **styles[label]) for label, curve in methods.items()]
    legend = grid[len(settings)].legend(handles=handles, loc="center", frameon=False, handlelength=3)
    legend.set_in_layout(False)
    return figure


def _draw(
    axes: Axes, curves: list[Curve], styles: list[dict[str, Any]], metric: str, x: str, bands: bool
) -> tuple[list[Line2D], str | None]:
    """The curves and both axes. Returns the lines, and what all of them share, as a title for their legend."""
    points = [point for curve in curves for point in curve.points]
    names = [] if is_numeric(points, x) else list(dict.fromkeys(value_name(point.get(x)) for point in points))
    one_method = len(curves) > 1 and len({curve.label for curve in curves}) == 1
    lines: list[Line2D] = []
    heights, bar_tops = [], []
    for number, (curve, style) in enumerate(zip(curves, styles, strict=True)):
        if names:  # no line joins names, and each method stands a little aside from the last
            aside = 0.6 * ((number + 0.5) / len(curves) - 0.5)
            places = [names.index(value_name(point.get(x))) + aside for point in curve.points]
            style = style | {"linestyle": "none"}
        else:
            places = [point[x] for point in curve.points]
            if x == FRAME:
                style = style | {"markevery": math.ceil(len(places) / 10)}
        values = _values(curve, metric)
        label = curve.setting if one_method else curve.name
        lines += axes.plot(places, values, label=label + _why_empty(curve, metric, values), clip_on=False, **style)
        heights.append(values)
        if not bands:
            continue
        low, high = _spread(curve, metric)
        if _has_seeds(curve, metric) or names or len(places) == 1:
            lengths = np.abs([values - low, high - values])
            axes.errorbar(places, values, lengths, fmt="none", color=style["color"], elinewidth=0.6, capsize=1.5)
            bar_tops.append(np.minimum(high, 1) if is_error_rate(metric) else high)
        else:
            shown = np.isfinite(values).tolist()
            axes.fill_between(places, low, high, where=shown, color=style["color"], alpha=0.18, linewidth=0)

    if names:
        _named_x_axis(axes, x, names)
    else:
        _numeric_x_axis(axes, x, sorted({point[x] for point in points}))
        if bar_tops:
            _keep_bars_off_the_frame(axes)
    axes.set_ylabel(metric_title(metric, points))
    _y_axis(axes, metric, np.concatenate(heights + bar_tops))
    axes.grid(True, which="major", color="0.8", linewidth=0.4)
    axes.set_axisbelow(True)
    separate(axes, lines)
    shared = [curves[0].method if one_method else "", common_snr(points, x)]
    return lines, ", ".join(filter(None, shared)) or None


def _values(curve: Curve, metric: str) -> np.ndarray:
    """NaN, which leaves a gap, where there is nothing to draw."""
    values = np.array([point[metric] for point in curve.points], float)
    return np.where(np.isfinite(values) & ((values > 0) | (not is_error_rate(metric))), values, np.nan)


def _why_empty(curve: Curve, metric: str, values: np.ndarray) -> str:
    if not np.isnan(values).all():
        return ""
    return ": no errors seen" if all(point[metric] == 0 for point in curve.points) else ": not finite"


def _column(curve: Curve, name: str) -> np.ndarray:
    """NaN where a point lacks it."""
    return np.array([point.get(name) for point in curve.points], float)


def _has_seeds(curve: Curve, metric: str) -> bool:
    return bool(np.isfinite(_column(curve, f"{metric}_std")).any())


def _spread(curve: Curve, metric: str) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each point's interval: one standard deviation across the seeds, or else the 95% interval."""
    values = _values(curve, metric)
    if _has_seeds(curve, metric):
        deviation = _column(curve, f"{metric}_std")
        low, high = values - deviation, values + deviation
    else:
        low, high = _column(curve, f"{metric}_low"), _column(curve, f"{metric}_high")
    # An interval that reaches zero has no end in dB: one trial dominates the mean. It must not vanish.
    low = np.where(np.isneginf(low), values - 20, low)
    high = np.where(np.isposinf(high), values + 20, high)
    return low, np.where(np.isnan(values), np.nan, high)


def _keep_bars_off_the_frame(axes: Axes) -> None:
    """Widen the x axis, whose ends are the first and the last point."""
    to_data = (axes.transScale + axes.transLimits).inverted()
    (left, _), (right, _) = to_data.transform([[-BAR_MARGIN, 0], [1 + BAR_MARGIN, 0]])
    axes.set_xlim(left, right)


def _named_x_axis(axes: Axes, x: str, names: list[str]) -> None:
    axes.set_xlabel(metric_title(x))
    options: dict[str, Any] = {}
    if len(names) * max(map(len, names)) > 30:
        options = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    # A line break would cut a formula in two.
    wrapped = [name if "$" in name else textwrap.fill(name, 20, break_long_words=False) for name in names]
    axes.set_xticks(range(len(names)), wrapped, **options)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _numeric_x_axis(axes: Axes, x: str, places: list[float]) -> None:
    """From the first place to the last, and logarithmic if the places grow by factors."""
    axes.set_xlabel(metric_title(x))
    low, high = places[0], places[-1]
    if low < high:
        axes.set_xlim(low, high)
    if x.endswith("_db") and len(places) > 1:
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
        return
    if low > 0 and high >= 8 * low and places[len(places) // 2] < 0.55 * high:
        axes.set_xscale("log")
        if high >= 100 * low:
            return
    if len(places) <= 10:
        axes.set_xticks(places, [f"{place:g}" for place in places])
        axes.set_xticks([], minor=True)


def _y_axis(axes: Axes, metric: str, values: np.ndarray) -> None:
    values = values[np.isfinite(values)]
    wide = metric in WIDE_RANGING and values.size and 0 < 10 * values.min() <= values.max()
    if not (wide or is_error_rate(metric)):
        axes.yaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
        axes.autoscale_view(scalex=False)
        if metric in (*WIDE_RANGING, "fewest_blocks"):
            axes.set_ylim(bottom=0)
        return
    low, high = np.log10([values.min(), values.max()]) if values.size else (-4, 0)
    if is_error_rate(metric) or math.floor(high) <= math.ceil(low):  # whole decades, so that two powers are labelled
        axes.set_ylim(10.0 ** math.floor(low - 0.01), 10.0 ** math.ceil(high))
    else:
        axes.set_ylim(10 ** (low - 0.2), 10 ** (high + 0.2))
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(numticks=12))
    axes.yaxis.set_minor_locator(LogLocator(subs=range(2, 10), numticks=12))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(True, which="minor", axis="y", color="0.9", linewidth=0.3)
