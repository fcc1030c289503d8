"""The look of a figure in an IEEE Transactions paper. Matplotlib's global state is left alone."""

import io
from itertools import count
from typing import Any, NamedTuple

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
BOUND_STYLE = {"color": "black", "linestyle": (0, (2.5, 1.5)), "linewidth": 0.8, "zorder": 2.8}
BOUND_MARKER = "+"
LEGEND: dict[str, Any] = {
    "fancybox": False,
    "framealpha": 1,
    "edgecolor": "black",
    "handlelength": 3.2,
    "borderaxespad": 0.7,
    "labelspacing": 0.3,
    "columnspacing": 1.0,
    "handletextpad": 0.5,
}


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
    numbers = _method_numbers(labels)
    families = {_family(label) for label in labels}
    unused_markers = count(len(settings))
    styles = []
    for curve in curves:
        line = marker = numbers.get(curve.label, 0)
        if curve.setting:
            marker = settings.index(curve.setting)
        elif settings:
            marker = next(unused_markers)
        if len(labels) == 1:  # with a single method, colour and dashes are free to tell the setting too
            line = marker

        style = _numbered_style(line, marker)
        dashes_repeat = line // len(DASHES) % 2 == 1
        if settings and dashes_repeat:
            style["markerfacecolor"] = style["color"]
        if families == set(USUAL):
            style["color"] = COLOURS[USUAL[_family(curve.label)]]
        if curve.label in BOUNDS and len(labels) > 1:
            style |= BOUND_STYLE
            if not curve.setting:
                style["marker"] = BOUND_MARKER
        styles.append(style)
    return styles


def separate(axes: Axes, lines: list[Line2D]) -> None:
    """Keep curves that coincide visible. They take turns to show a marker, or else nest markers of growing size."""
    points = {line: _on_axes(axes, line) for line in lines if line.get_marker() != BOUND_MARKER}
    for group in _coinciding(points):
        first = points[group[0]]
        is_shared = np.all([_on(first, points[line]) for line in group], axis=0)
        shared_places = first[is_shared, 0]
        for turn, line in enumerate(group):
            if line.get_linestyle() != "None" and len(shared_places) >= len(group):
                left_to_others = np.delete(shared_places, slice(turn, None, len(group)))
                line.set_markevery(np.isin(points[line][:, 0], left_to_others, invert=True).tolist())
            else:
                line.set_markersize(line.get_markersize() + 2.4 * min(turn, 4))


def legend_inside(axes: Axes, lines: list[Line2D], title: str | None = None) -> None:
    """Put the legend where it covers no curve, and lengthen the y axis as little as that takes."""
    options = LEGEND | {"handles": lines, "title": title, "title_fontsize": mpl.rcParams["legend.fontsize"]}
    axes.figure.figure.draw_without_rendering()
    corners = _corners(axes, lines, columns=1, options=options)
    if len(lines) > 3:
        corners += _corners(axes, lines, columns=2, options=options)
    best = min(corners, key=lambda corner: (not corner.fits, corner.stretch + 0.08 * corner.columns))

    bottom, top = (0, best.stretch) if best.end == "upper" else (1 - best.stretch, 1)
    to_data = (axes.transScale + axes.transLimits).inverted()
    axes.set_ylim(*to_data.transform([[0, bottom], [0, top]])[:, 1])
    options |= {"ncols": best.columns, "loc": f"{best.end} {best.side}"}
    legend = axes.legend(**options)
    legend.get_frame().set_linewidth(0.5)
    legend.set_in_layout(False)


class _Corner(NamedTuple):
    """A place for the legend, and by what factor the y axis must grow to clear it of curves."""

    end: str
    side: str
    columns: int
    stretch: float
    fits: bool


def _corners(axes: Axes, lines: list[Line2D], columns: int, options: dict[str, Any]) -> list[_Corner]:
    """The six places for a legend of so many columns. All lengths are fractions of the axes."""
    x, y = _along(axes, lines).T
    box = axes.legend(ncols=columns, loc="center", **options).get_window_extent()
    width = box.width / axes.bbox.width + 0.05
    height = min(0.75, box.height / axes.bbox.height + 0.06)
    ends_at_one = axes.get_yscale() == "log" and axes.get_ylim()[1] == 1  # no error rate is above one
    corners = []
    for side, left in (("right", 1 - width), ("left", 0), ("center", (1 - width) / 2)):
        heights = y[(x >= left) & (x <= left + width)]
        for end, reach in (("upper", heights), ("lower", 1 - heights)):
            stretch = max(1, reach.max(initial=0) / (1 - height))
            passes_one = ends_at_one and end == "upper" and stretch > 1
            corners.append(_Corner(end, side, columns, stretch, fits=width <= 1.03 and not passes_one))
    return corners


def _method_numbers(labels: list[str]) -> dict[str, int]:
    """Which colour and dashes each method gets. A bound has a style of its own."""
    numbers = {label: USUAL[label] for label in labels if label in USUAL}
    taken = set(numbers.values())
    free = (number for number in count() if number not in taken)
    for label in labels:
        if label not in USUAL and label not in BOUNDS:
            numbers[label] = next(free)
    return numbers


def _family(label: str) -> str:
    """The receiver that a label begins with, such as "tucker" for "TUCKER, identifiable"."""
    return label.partition(",")[0].lower()


def _numbered_style(line: int, marker: int) -> dict[str, Any]:
    dashes = DASHES[line % len(DASHES)]
    return {
        "color": COLOURS[line % len(COLOURS)],
        "linestyle": dashes,
        "linewidth": 1.0,
        "zorder": 2.6 if dashes == "-" else 2.7,  # a solid line would hide a dashed one beneath it
        "marker": MARKERS[marker % len(MARKERS)],
        "markersize": 4.0,
        "markeredgewidth": 0.8,
        "markerfacecolor": "none",
    }


def _coinciding(points: dict[Line2D, np.ndarray]) -> list[list[Line2D]]:
    """Groups of two or more lines, each of which has most of its points on the group's first line."""
    groups: list[list[Line2D]] = []
    for line, own in points.items():
        drawn = np.isfinite(own[:, 1]).sum()
        for group in groups:
            if _on(own, points[group[0]]).sum() > drawn / 2:
                group.append(line)
                break
        else:
            groups.append([line])
    return [group for group in groups if len(group) > 1]


def _on_axes(axes: Axes, line: Line2D) -> np.ndarray:
    """The points of a line, (count, 2), as fractions of the axes."""
    return (axes.transScale + axes.transLimits).transform(np.asarray(line.get_xydata()))


def _on(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Which of the points `a` lie on one of `b`. Both are fractions of the axes."""
    distances = np.linalg.norm(a[:, None] - b[None], axis=-1)
    return (distances < 0.012).any(1)


def _along(axes: Axes, lines: list[Line2D]) -> np.ndarray:
    """Points close together along the lines, as fractions of the axes."""
    found = [np.empty((0, 2))]
    for line in lines:
        points = _on_axes(axes, line)
        found.append(points)
        if line.get_linestyle() != "None":
            found.append(np.linspace(points[:-1], points[1:], 30).reshape(-1, 2))
    everything = np.concatenate(found)
    return everything[np.isfinite(everything).all(1)]
