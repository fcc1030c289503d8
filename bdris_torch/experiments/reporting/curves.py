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

DESCRIBING = ("design", *SIZES, "modulation", "pilot_rows", "slots", "energy")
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
    having = _having(rows, metric)
    columns = _setting_columns(having, x)
    groups: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in sorted(having, key=lambda row: row[x]) if is_numeric(having, x) else having:
        groups[row["receiver"]][_setting(row, columns)].append(row)
    settings = list(dict.fromkeys(_setting(row, columns) for row in having))
    rivals_differ = {column: _rivals_differ(having, column, [x, *columns]) for column in ("design", "slots")}
    curves = []
    for label in dict.fromkeys(row["receiver"] for row in having):
        name = _name(label, [row for row in having if row["receiver"] == label], rivals_differ)
        own = [Curve(label, name, setting, groups[label][setting]) for setting in settings if setting in groups[label]]
        unchanged = len(groups) > 1 and len(own) == len(settings) and all(_same(own[0], c, metric, x) for c in own)
        curves += [replace(own[0], setting="")] if unchanged else own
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


def _name(label: str, rows: list[Row], rivals_differ: dict[str, bool]) -> str:
    notes = ["given the truth"] if rows[0].get("uses_truth") and label not in METHODS else []
    design, slots = (
        rows[0].get(column) if rivals_differ[column] and len({row.get(column) for row in rows}) == 1 else None
        for column in ("design", "slots")
    )
    named = "design" in label or method_name(label).lower() == design  # the learned receiver, on the learned design
    if design and design not in ("pilots", "none", "random") and not named:
        base, _, calibration = design.partition("+")
        notes.append(f"{words(base)} design" + ", calibrated" * bool(calibration and "calibrated" not in label))
    if slots:
        notes.append(f"{slots:g} slots")
    return method_name(label) + (f" ({', '.join(notes)})" if notes else "")


def _same(a: Curve, b: Curve, metric: str, x: str) -> bool:
    """Equal to rounding, as the same trials give. Curves that merely agree within their noise stay apart."""
    return len(a.points) == len(b.points) and all(
        p.get(x) == q.get(x) and math.isclose(p[metric], q[metric], rel_tol=1e-7)
        for p, q in zip(a.points, b.points, strict=True)
    )
