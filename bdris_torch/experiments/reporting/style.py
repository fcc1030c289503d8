"""The look of a figure in an IEEE Transactions paper. Matplotlib's global state is left alone."""

import io
from itertools import count
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bdris_torch.experiments.reporting.curves import Curve

COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16
STYLE: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with matplotlib, and the first matches Times
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "text.parse_math": True,
    "font.size": 9,
    "axes.titlesize": 8,
    "axes.labelsize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 7,
    "axes.linewidth": 0.6,
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    **{f"{axis}tick.{kind}.width": 0.5 for axis in "xy" for kind in ("major", "minor")},
    "ytick.major.pad": 4.5,
    "xtick.top": True,
    "ytick.right": True,
    "pdf.fonttype": 42,  # TrueType: IEEE's checks refuse the default, Type 3
    "ps.fonttype": 42,
    "savefig.dpi": 300,
    "savefig.bbox": "standard",
}
# The three lengths share no factor, so a pair of dashes and marker comes back only after 55 curves.
COLOURS = ("#0055A4", "#D1490B", "#00805C", "#A8398B", "#A87400", "#2B8CBE", "#5E3C99", "#6B4F2A", "#555555")
MARKERS = "os^Dv><phXP"
DASHES = ("-", (0, (5, 2)), (0, (6, 1.5, 1, 1.5)), (0, (1, 1.3)), (0, (4, 1.2, 1, 1.2, 1, 1.2)))
USUAL = {"tucker": 0, "pakron": 1}
"""The paper's receivers look the same in every figure."""
BOUNDS = ("crb", "bound")


class PaperFigure(Figure):
    """A figure that embeds TrueType fonts wherever it is saved, and shows itself in Jupyter without pyplot."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with mpl.rc_context(STYLE):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=160)
        return picture.getvalue()


def line_styles(curves: list[Curve]) -> list[dict[str, Any]]:
    """A style for each curve, no two alike in grey.

    Colour and dashes tell the method. The marker tells the setting if there are several, or else the method too.
    """
    labels = list(dict.fromkeys(curve.label for curve in curves))
    settings = list(dict.fromkeys(curve.setting for curve in curves if curve.setting))
    taken = {USUAL[label] for label in labels if label in USUAL}
    free = (number for number in count() if number not in taken)
    numbers = {label: USUAL[label] if label in USUAL else next(free) for label in labels if label not in BOUNDS}
    families = {label: label.partition(",")[0].lower() for label in labels}  # "tucker" of "tucker, identifiable"
    spare = count(len(settings))
    styles: list[dict[str, Any]] = []
    for curve in curves:
        line = marker = numbers.get(curve.label, 0)
        if settings:
            marker = settings.index(curve.setting) if curve.setting else next(spare)
            line = marker if len(labels) == 1 else line
        style: dict[str, Any] = {
            "color": COLOURS[line % len(COLOURS)],
            "linestyle": DASHES[line % len(DASHES)],
            "zorder": 2.6 if line % len(DASHES) == 0 else 2.7,  # a solid line would hide a dashed one beneath it
            "marker": MARKERS[marker % len(MARKERS)],
            "markerfacecolor": COLOURS[line % len(COLOURS)] if settings and line // len(DASHES) % 2 else "none",
        }
        if len(set(families.values())) > 1 and set(families.values()) <= set(USUAL):
            style["color"] = COLOURS[USUAL[families[curve.label]]]
        if curve.label in BOUNDS and len(labels) > 1:
            style |= {"color": "black", "linestyle": (0, (2.5, 1.5)), "linewidth": 0.8, "zorder": 2.8}
            style |= {} if curve.setting else {"marker": "+"}
        styles.append({"linewidth": 1.0, "markersize": 4.0, "markeredgewidth": 0.8} | style)
    return styles


def separate(axes: Axes, lines: list[Line2D]) -> None:
    """Keep curves that coincide visible. They take turns to show a marker, or else nest markers of growing size."""
    to_axes = axes.transScale + axes.transLimits
    points = {line: to_axes.transform(np.asarray(line.get_xydata())) for line in lines if line.get_marker() != "+"}
    groups: list[list[Line2D]] = []
    for line, own in points.items():
        alike = (group for group in groups if 2 * _on(own, points[group[0]]).sum() > np.isfinite(own[:, 1]).sum())
        if group := next(alike, None):
            group.append(line)
        else:
            groups.append([line])
    for group in (group for group in groups if len(group) > 1):
        first = points[group[0]]
        shared = first[np.all([_on(first, points[line]) for line in group], axis=0), 0]
        for turn, line in enumerate(group):
            if line.get_linestyle() != "None" and len(shared) >= len(group):
                others = np.delete(shared, slice(turn, None, len(group)))
                line.set_markevery(np.isin(points[line][:, 0], others, invert=True).tolist())
            else:
                line.set_markersize(line.get_markersize() + 2.4 * min(turn, 4))


def legend_inside(axes: Axes, lines: list[Line2D], title: str | None = None) -> None:
    """Put the legend where it covers no curve, and lengthen the y axis as little as that takes."""
    options: dict[str, Any] = {"handles": lines, "title": title, "title_fontsize": mpl.rcParams["legend.fontsize"]}
    options |= {"fancybox": False, "framealpha": 1, "edgecolor": "black", "handlelength": 3.2, "borderaxespad": 0.7}
    options |= {"labelspacing": 0.3, "columnspacing": 1.0, "handletextpad": 0.5}
    axes.figure.figure.draw_without_rendering()
    x, y = _along(axes, lines).T
    capped = axes.get_yscale() == "log" and axes.get_ylim()[1] == 1  # no error rate is above one
    choices: list[tuple[Any, ...]] = []
    for columns in (1, 2) if len(lines) > 3 else (1,):
        box = axes.legend(ncols=columns, loc="center", **options).get_window_extent()
        width, height = box.width / axes.bbox.width + 0.05, min(0.75, box.height / axes.bbox.height + 0.06)
        for side, left in (("right", 1 - width), ("left", 0), ("center", (1 - width) / 2)):
            beneath = y[(x >= left) & (x <= left + width)]
            for end, reach in (("upper", beneath), ("lower", 1 - beneath)):
                stretch = max(1, reach.max(initial=0) / (1 - height))
                unfit = width > 1.03 or (capped and end == "upper" and stretch > 1)
                choices.append((unfit, stretch + 0.08 * columns, len(choices), stretch, columns, end, side))
    *_, stretch, columns, end, side = min(choices)
    limits = [[0, 0], [0, stretch]] if end == "upper" else [[0, 1 - stretch], [0, 1]]
    axes.set_ylim(*(axes.transScale + axes.transLimits).inverted().transform(limits)[:, 1])
    options |= {"ncols": columns, "loc": f"{end} {side}"}
    legend = axes.legend(**options)
    legend.get_frame().set_linewidth(0.5)
    legend.set_in_layout(False)


def _on(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Which of the points `a` lie on one of `b`. Both are fractions of the axes."""
    return (np.linalg.norm(a[:, None] - b[None], axis=-1) < 0.012).any(1)


def _along(axes: Axes, lines: list[Line2D]) -> np.ndarray:
    """Points close together along the lines, as fractions of the axes."""
    to_axes, found = axes.transScale + axes.transLimits, [np.empty((0, 2))]
    for line in lines:
        points = to_axes.transform(np.asarray(line.get_xydata()))
        found.append(points)
        if line.get_linestyle() != "None":
            found.append(np.linspace(points[:-1], points[1:], 30).reshape(-1, 2))
    everything = np.concatenate(found)
    return everything[np.isfinite(everything).all(1)]
