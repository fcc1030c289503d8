"""Rows of results as CSV, and as tables for the terminal, Jupyter and LaTeX."""

import csv
import html
import io
import math
import re
from pathlib import Path
from typing import Any

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.reporting.curves import Curve, curves_of, is_numeric
from bdris_torch.experiments.reporting.labels import (
    Row,
    common_snr,
    is_error_rate,
    metric_title,
    value_name,
    varied_columns,
    x_column,
)
from bdris_torch.files.atomic import refreshed_path
from bdris_torch.system.designs import CIRCUITS

ALWAYS = (
    *("receiver", "design", "snr_db", "trials", "nmse_cascade_db", "nmse_h_db", "nmse_g_db"),
    *("ser", "iterations", "seconds"),
)
SHOWN = {
    "snr_db": ("SNR dB", "g"),
    "trials": ("trials", "d"),
    "nmse_cascade_db": ("cascade dB", ".2f"),
    "nmse_cascade_db_std": ("± seeds", ".2f"),
    "nmse_cascade_median_db": ("median", ".2f"),
    "nmse_worst_stream_db": ("worst stream", ".2f"),
    "infinite": ("infinite", "d"),
    "lost": ("lost", ".1%"),
    "failed": ("failed", ".1%"),
    "unconverged": ("unconverged", ".1%"),
    "bad_fit": ("flagged", ".1%"),
    "ill_posed": ("ill-posed", ".1%"),
    "rescued": ("rescued", "d"),
    "nmse_h_db": ("H* dB", ".2f"),
    "nmse_g_db": ("G* dB", ".2f"),
    "nmse_composite_db": ("composite dB", ".2f"),
    "ser": ("SER", ".2e"),
    "rate": ("rate", ".2f"),
    "net_rate": ("net rate", ".2f"),
    "iterations": ("sweeps", ".1f"),
    "ms_per_trial": ("ms/trial", ".3f"),
    "slots": ("slots", "d"),
    "energy": ("energy", "g"),
    "data_symbols": ("data", "d"),
}
BYTE_ORDER_MARK = "\ufeff"
COSTS = ("slots", "energy", "data_symbols")
COLUMN_CHARACTERS, PAGE_CHARACTERS = 68, 140
"""About how many fit across one column of a two-column page, and across both."""
LATEX = {
    **{character: f"\\{character}" for character in "&%#_{}$"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "–": "--", "é": r"\'e"},
}


def as_csv(rows: list[Row], first: tuple[str, ...] = ALWAYS) -> str:
    """Text is quoted, and gets a leading apostrophe where a spreadsheet would take it for a formula.

    Without a byte-order mark Excel reads UTF-8 in the code page of Windows. A table in plain ASCII needs none.
    """

    def safe(value: Any) -> Any:
        if isinstance(value, bool):
            return int(value)
        return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    columns = list(dict.fromkeys([*first, *(name for row in rows for name in row)]))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(columns)
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([safe(row.get(name)) for name in columns] for row in rows)
    content = text.getvalue()
    return content if content.isascii() else BYTE_ORDER_MARK + content


def write_csv(path: Path, rows: list[Row], first: tuple[str, ...] = ALWAYS) -> None:
    """Bring a run's table up to date. It does no harm if a spreadsheet has the file open."""
    with refreshed_path(path) as temporary:
        temporary.write_text(as_csv(rows, first), encoding="utf-8", newline="")


def results_table(rows: list[Row]) -> str:
    """The main columns, as plain text."""
    lines, notes = _overview(rows)
    return "\n".join([aligned(lines, left=2), *notes])


def html_table(rows: list[Row]) -> str:
    """The same table as `results_table`, for Jupyter."""

    def line(cells: list[Any], tag: str) -> str:
        sides = ["left", "left", *["right"] * (len(cells) - 2)]
        return "".join(
            f'<{tag} style="text-align:{side};white-space:nowrap">{html.escape(str(cell))}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )

    (header, *lines), notes = _overview(rows)
    body = "\n".join(f"<tr>{line(cells, 'td')}</tr>" for cells in lines)
    table = f"<table>\n<thead><tr>{line(header, 'th')}</tr></thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    return f"{table}\n<small>{'<br>'.join(map(html.escape, notes))}</small>"


def latex_table(rows: list[Row], metric: str = "nmse_cascade_db", x: str | None = None) -> str:
    """One metric as a LaTeX table, with a line for each curve that `plot` would draw. It needs booktabs.

    Args:
        rows: dicts with the columns of results.csv.
        metric: the column to tabulate. Results of several seeds show their standard deviation too.
        x: the setting whose values head the columns, chosen as in `plot`.
    """
    x = x_column(rows, x)
    curves = curves_of(rows, metric, x)
    points = [point for curve in curves for point in curve.points]
    places: list[Any] = list(dict.fromkeys(point.get(x) for point in points))
    places = sorted(places) if is_numeric(points, x) else places
    seeds = any(point.get(f"{metric}_std") is not None for point in points)
    caption = ", ".join(filter(None, [metric_title(metric), common_snr(points, x)]))
    caption += r", mean $\pm$ standard deviation across seeds" * seeds

    names, cell = max(len(curve.name) for curve in curves), 9 + 7 * seeds + 4 * is_error_rate(metric)
    kind = "table" if names + cell * len(places) <= COLUMN_CHARACTERS else "table*"
    parts = math.ceil(len(places) / max(1, (PAGE_CHARACTERS - names) // cell))
    across = math.ceil(len(places) / parts)
    lines = [
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{{kind}}}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{_latex(caption)}}}",
        rf"\begin{{tabular}}{{l{'r' * across}}}",
    ]
    for first in range(0, len(places), across):
        lines += [
            r"\midrule" if first else r"\toprule",
            *_latex_part(curves, metric, x, places[first : first + across]),
        ]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", rf"\end{{{kind}}}", ""])


def aligned(lines: list[list[Any]], left: int) -> str:
    """Columns under a ruled header, the first `left` of them flush left."""
    cells = [["".join(c if c.isprintable() else " " for c in str(cell)) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            c.ljust(w) if i < left else c.rjust(w) for i, (c, w) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in cells
    )


def _overview(rows: list[Row]) -> tuple[list[list[Any]], list[str]]:
    """A header, lines and footnotes. The costs and the composite channel show where they tell the methods apart."""
    hidden = set() if len({row["slots"] for row in rows}) > 1 else set(COSTS)
    if not any(map(_determines_composite, rows)):
        hidden.add("nmse_composite_db")
    hidden |= {
        name for name in ("unconverged", "bad_fit", "ill_posed", "rescued") if not any(row.get(name) for row in rows)
    }
    if not any(
        row["nmse_worst_stream_db"] > row["nmse_cascade_db"] + 3 for row in rows if "nmse_worst_stream_db" in row
    ):
        hidden.add("nmse_worst_stream_db")
    shown = [name for name in SHOWN if name not in hidden and any(name in row for row in rows)]
    varied = varied_columns(rows)
    header = [
        "receiver",
        "design",
        *(name if name == "vary.design" else name.removeprefix("vary.") for name in varied),
        *(SHOWN[name][0] for name in shown),
    ]
    lines = [
        [row["receiver"] + " †" * row["uses_truth"], row["design"], *(row.get(name, "") for name in varied)]
        + [_cell(row, name) for name in shown]
        for row in rows
    ]
    notes = ["lost: 10 dB above the median, or above 0 dB"] * ("lost" in shown)
    notes += ["infinite: trials with no finite value, which make the mean infinite; see the median"] * (
        "infinite" in shown
    )
    notes += ["flagged: the receiver itself doubted its fit"] * ("bad_fit" in shown)
    notes += ["ill-posed: the data fix the estimate poorly, however well it fits"] * ("ill_posed" in shown)
    notes += ["* aligned with the truth"] * ("nmse_h_db" in shown)
    notes += ["† given the truth"] * any(row["uses_truth"] for row in rows)
    notes += ["0 in n: 0 errors in n symbols"] * any(row.get("ser") == 0 for row in rows)
    return [header, *lines], notes


def _determines_composite(row: Row) -> bool:
    """The name of a learned design or of a file does not say, but a composite NMSE well below 0 dB does."""
    named = row["design"] in ("pilots", *CIRCUITS) or "+" in row["design"]
    return named or (row.get("nmse_composite_db") or 0) < -3


def _cell(row: Row, name: str) -> str:
    value = row.get(name)
    if value is None or math.isnan(value):
        return ""
    return _no_errors(row, name) if is_error_rate(name) and value == 0 else format(value, SHOWN[name][1])


def _no_errors(row: Row, metric: str) -> str:
    """What was seen in place of a rate of zero: no errors in so many symbols, or bits."""
    if metric not in ("ser", "ber"):
        return "no errors"
    return f"0 in {round(row['trials'] * row['data_symbols'] * (row['bits_per_symbol'] if metric == 'ber' else 1)):,}"


def _latex_part(curves: list[Curve], metric: str, x: str, places: list[Any]) -> list[str]:
    """The heading and the lines for some of the columns. A table too wide for the page has several such parts."""
    lines = [
        rf" & \multicolumn{{{len(places)}}}{{c}}{{{_latex(metric_title(x))}}} \\",
        rf"\cmidrule(l){{2-{len(places) + 1}}}",
        " & ".join(["Method", *(re.sub("^-", "$-$", _latex(value_name(place))) for place in places)]) + r" \\",
        r"\midrule",
    ]
    for curve in curves:
        cells = {point.get(x): _latex_cell(point, metric) for point in curve.points}
        if len(cells) < len(curve.points):
            raise BdrisError(f"Two rows are '{curve.label}' at the same point. Give each method its own label.")
        lines.append(" & ".join([_latex(curve.name), *(cells.get(place, "--") for place in places)]) + r" \\")
    return lines


def _latex_cell(row: Row, metric: str) -> str:
    value, std = row[metric], row.get(f"{metric}_std")
    if not math.isfinite(value):
        return "--" if math.isnan(value) else rf"${'-' * (value < 0)}\infty$"
    if is_error_rate(metric):
        if value == 0:
            return _no_errors(row, metric)
        digits, power = f"{value:.1e}".split("e")
        digits = digits if std is None else rf"({digits} \pm {std / 10 ** int(power):.1f})"
        return rf"${digits} \times 10^{{{int(power)}}}$"
    decimals = 2 if metric.endswith("_db") or not value else max(0, 2 - math.floor(math.log10(abs(value))))
    return f"${value:.{decimals}f}" + ("$" if std is None else rf" \pm {std:.{decimals}f}$")


def _latex(name: str) -> str:
    """A printed name with its mathematics kept, and all else escaped."""
    parts = re.split(r"(?<!\\)\$", name)
    parts[::2] = ["".join(LATEX.get(c, c) for c in text.replace(r"\$", "$")) for text in parts[::2]]
    return "$".join(parts)
