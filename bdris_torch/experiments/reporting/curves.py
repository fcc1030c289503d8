"""Rows of results, grouped into the curves of a figure or the lines of a table."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from numbers import Real

from bdris_torch.errors import BdrisError, unknown
from bdris_torch.experiments.reporting.labels import (
    METHODS,
    SIZES,
    Row,
    method_name,
    setting_name,
    varied_columns,
    words,
)

DESCRIBING = ("design", *SIZES, "users", "modulation", "pilot_rows", "slots", "energy")
"""Columns that can tell apart the rows of separate runs, when the label and the varied settings do not."""


@dataclass(frozen=True)
class Curve:
    """One method at one setting, along the x axis.

    Attributes:
        label: the method as the rows name it.
        method: its printed name, with its design and cost where those differ from its rivals'.
        setting: the printed values of whatever else varies; empty if the curve holds for all of them.
        points: its rows.
    """

    label: str
    method: str
    setting: str
    points: list[Row]

    @property
    def name(self) -> str:
        return ", ".join(filter(None, [self.method, self.setting]))


def curves_of(rows: list[Row], metric: str, x: str) -> list[Curve]:
    """The curves of the methods that have this metric. A method that no setting changes has one curve only."""
    rows = _having(rows, metric)
    columns = _setting_columns(rows, x)
    labels = list(dict.fromkeys(row["receiver"] for row in rows))
    settings = list(dict.fromkeys(_setting(row, columns) for row in rows))
    telling = [column for column in ("design", "slots") if _rivals_differ(rows, column, [x, *columns])]
    in_order = sorted(rows, key=lambda row: row[x]) if is_numeric(rows, x) else rows
    points: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in in_order:
        points[row["receiver"], _setting(row, columns)].append(row)

    curves = []
    for label in labels:
        name = _name(label, [row for row in rows if row["receiver"] == label], telling)
        own_settings = [setting for setting in settings if (label, setting) in points]
        own = [Curve(label, name, setting, points[label, setting]) for setting in own_settings]
        ran_everywhere = len(own) == len(settings)
        if len(labels) > 1 and ran_everywhere and all(_same(own[0], curve, metric, x) for curve in own):
            curves.append(replace(own[0], setting=""))
        else:
            curves += own
    return curves


def is_numeric(rows: list[Row], column: str) -> bool:
    """Whether every row has a finite number there, so that the column has a scale and not just names."""
    values = [row.get(column) for row in rows]
    return all(isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value) for value in values)


def _having(rows: list[Row], metric: str) -> list[Row]:
    if not rows:
        raise BdrisError("There are no results to show. Evaluate at least one method at one point.")
    having = [row for row in rows if isinstance(row.get(metric), Real)]
    if not having:
        numbers = dict.fromkeys(name for row in rows for name, value in row.items() if isinstance(value, float))
        raise unknown("metric", metric, [name for name in numbers if not name.endswith(("_low", "_high", "_std"))])
    return having


def _setting(row: Row, columns: list[str]) -> str:
    return ", ".join(setting_name(column, row[column]) for column in columns if row.get(column) is not None)


def _setting_columns(rows: list[Row], x: str) -> list[str]:
    """What varies besides x, and whatever more it takes to give no curve two points at one place."""

    def places(columns: list[str]) -> int:
        return len({tuple(str(row.get(column)) for column in ("receiver", x, *columns)) for row in rows})

    columns: list[str] = []
    for column in (*varied_columns(rows), "snr_db", *DESCRIBING):
        if places([*columns, column]) > places(columns):
            columns.append(column)
    return columns


def _rivals_differ(rows: list[Row], column: str, point: list[str]) -> bool:
    """Whether the methods at some one point differ in this column."""
    told = [row for row in rows if row.get(column) not in (None, 0, "pilots", "none")]
    kinds = {(tuple(str(row.get(name)) for name in point), row[column]) for row in told}
    return any(count > 1 for count in Counter(place for place, _ in kinds).values())


def _name(label: str, rows: list[Row], telling: list[str]) -> str:
    """A method's printed name. In brackets it gives those of its columns that are `telling`, and have one value."""
    name = method_name(label)
    constant = {column: rows[0].get(column) for column in telling if len({row.get(column) for row in rows}) == 1}
    design, slots = constant.get("design"), constant.get("slots")

    notes = []
    if rows[0].get("uses_truth") and label not in METHODS:
        notes.append("given the truth")
    names_its_design = "design" in label or name.lower() == design  # the learned receiver, on the learned design
    if design and design not in ("pilots", "none", "random") and not names_its_design:
        base, _, calibration = design.partition("+")
        notes.append(f"{words(base)} design")
        if calibration and "calibrated" not in label:
            notes.append("calibrated")
    if slots:
        notes.append(f"{slots:g} slots")
    return f"{name} ({', '.join(notes)})" if notes else name


def _same(a: Curve, b: Curve, metric: str, x: str) -> bool:
    """Equal to rounding, as the same trials give. Curves that merely agree within their noise stay apart."""
    return len(a.points) == len(b.points) and all(
        p.get(x) == q.get(x) and math.isclose(p[metric], q[metric], rel_tol=1e-7)
        for p, q in zip(a.points, b.points, strict=True)
    )
