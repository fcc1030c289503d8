"""Figures fit for a paper, as PNG and PDF. Matplotlib's global state is left alone."""

import math
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from bdris_torch.errors import BdrisWarning
from bdris_torch.experiments.tables import AXIS_TITLES, Row, varied_columns
from bdris_torch.files.atomic import atomic_path

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#8C6D31", "#666666")
MARKERS = "os^DPX<>*"
DASHES = ("-", "--", "-.", ":")
LOGARITHMIC = ("ser", "ber", "ms_per_trial", "iterations", "seconds", "fewest_blocks")
STYLE: Any = {"text.parse_math": False, "font.size": 9, "legend.fontsize": 7.5, "pdf.fonttype": 42}
MOST_CURVES = 9


def save_plots(rows: list[Row], folder: Path, metrics: list[str], x: str) -> None:
    """One figure for each metric that some row has."""
    if rows and metrics and not any(row.get(metric) is not None for row in rows for metric in metrics):
        warnings.warn("No figure was drawn: these results have none of plot.metrics.", BdrisWarning, stacklevel=2)
    with mpl.rc_context(STYLE):
        for metric in metrics:
            having = [row for row in rows if row.get(metric) is not None]
            if having:
                figure = _figure(having, metric, x)
                for suffix in ("png", "pdf"):
                    with atomic_path(folder / f"{metric}.{suffix}", overwrite=True) as path:
                        figure.savefig(path, dpi=200)


def _figure(rows: list[Row], metric: str, x: str) -> Figure:
    """One panel, or one for each receiver if that would be too crowded."""
    others = [c for c in (*varied_columns(rows), "snr_db") if c != x and len({row.get(c) for row in rows}) > 1]
    curves: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        setting = ", ".join(f"{name.split('.')[-1]}: {row.get(name)}" for name in others)
        curves[_name(row, rows), setting].append(row)
    names, settings = (list(dict.fromkeys(key[part] for key in curves)) for part in (0, 1))
    panels = names if len(curves) > MOST_CURVES and len(settings) > 1 else [""]
    across = min(len(panels), 2 if len(panels) == 4 else 3)
    down, entries = math.ceil(len(panels) / across), len(settings) if panels != [""] else len(curves)
    figure = Figure((1.6 + 3.2 * across, 0.5 + 2.8 * down + 0.17 * entries), layout="constrained")
    grid = figure.subplots(down, across, sharey=True, squeeze=False).flatten()
    legend = {}
    for (name, setting), points in curves.items():
        first, second = names.index(name), settings.index(setting)
        if panels != [""]:
            axes, label, colour, dash, marker = grid[first], setting, second, second // len(COLOURS), second
        else:
            label = ", ".join(filter(None, [name * (len(names) > 1 or not setting), setting]))
            axes, colour, dash, marker = grid[0], first if len(names) > 1 else second, second, first + second
        style = {
            "color": COLOURS[colour % len(COLOURS)],
            "linestyle": ":" if points[0].get("uses_truth") and not setting else DASHES[dash % len(DASHES)],
            "marker": MARKERS[marker % len(MARKERS)],
        }
        legend[label] = _curve(axes, points, metric, x, style)
    for axes, title in zip(grid, panels, strict=False):
        axes.set_title(title, fontsize=8)
        _decorate(axes, [row[x] for row in rows], metric, x)
    for axes in grid[len(panels) :]:
        axes.remove()
    if metric in ("ser", "ber") and any(row[metric] == 0 for row in rows):
        legend["no errors seen: 95% upper bound"] = grid[0].plot([], [], "kv", markerfacecolor="none")[0]
    figure.legend(list(legend.values()), list(legend), loc="outside lower center", frameon=False, handlelength=3)
    return figure


def _name(row: Row, rows: list[Row]) -> str:
    """The receiver, with its design and its cost where those differ within the figure."""

    def differs(column: str) -> bool:
        return len({r.get(column) for r in rows if r.get("snr_db") == row.get("snr_db") and _same_setting(r, row)}) > 1

    notes = ["given the truth"] if row.get("uses_truth") else []
    if differs("design") and row["design"] not in ("pilots", "none"):
        notes.append(f"{row['design']} design")
    if differs("slots") and row["slots"]:
        notes.append(f"{row['slots']} slots, energy {row['energy']:g}, {row['data_symbols']} data symbols")
    return row["receiver"] + (f" ({'; '.join(notes)})" if notes else "")


def _same_setting(a: Row, b: Row) -> bool:
    return all(a.get(name) == b.get(name) for name in varied_columns([a, b]))


def _curve(axes: Axes, points: list[Row], metric: str, x: str, style: dict[str, Any]) -> Any:
    """A line with its 95% band, or with the spread across seeds where there are several."""
    if not any(isinstance(point[x], str) for point in points):
        points = sorted(points, key=lambda point: point[x])
    else:
        points, style = [point | {x: str(point[x])} for point in points], style | {"linestyle": "none"}
    unseen = [point for point in points if metric in ("ser", "ber") and point[metric] == 0]
    points = [point for point in points if point not in unseen and math.isfinite(point[metric])]
    places, values = [point[x] for point in points], [point[metric] for point in points]
    (line,) = axes.plot(places, values, linewidth=1.2, markersize=4.5, markerfacecolor="none", **style)
    if points and all(point.get(f"{metric}_std") is not None for point in points):
        axes.errorbar(places, values, [p[f"{metric}_std"] for p in points], fmt="none", color=style["color"], capsize=2)
    elif style["linestyle"] != "none" and all(f"{metric}_low" in point for point in points):
        low, high = ([point[f"{metric}_{end}"] for point in points] for end in ("low", "high"))
        # An interval that reaches zero has no end in dB: one trial dominates the mean. It must not vanish.
        low = [end if math.isfinite(end) else min(*values, value - 20) for end, value in zip(low, values, strict=True)]
        axes.fill_between(places, low, high, color=style["color"], alpha=0.15, linewidth=0)
    size = 4 + 2.5 * (MARKERS.index(style["marker"]) % 4)  # bounds often coincide
    bounds = [p[x] for p in unseen], [p[f"{metric}_high"] for p in unseen]
    axes.plot(*bounds, "v", color=style["color"], markersize=size, markerfacecolor="none")
    return line


def _decorate(axes: Axes, places: list[Any], metric: str, x: str) -> None:
    axes.set(xlabel=AXIS_TITLES.get(x, x.split(".")[-1]), ylabel=AXIS_TITLES[metric])
    axes.grid(True, which="both", linewidth=0.4, alpha=0.5)
    if metric in LOGARITHMIC and axes.dataLim.y1 > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        axes.yaxis.set_minor_formatter(_minor_label if axes.dataLim.y1 < 200 * axes.dataLim.y0 else "")
    if any(isinstance(place, str) for place in places):
        axes.tick_params(axis="x", labelrotation=30)
    elif x != "snr_db" and len(set(places)) <= 12:
        if min(places) > 0 and max(places) >= 8 * min(places):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(ScalarFormatter())
            axes.set_xticks([], minor=True)
        axes.set_xticks(sorted(set(places)))


def _minor_label(value: float, _: float) -> str:
    return f"{value:g}" if f"{value:e}"[0] in "25" else ""
