"""Rows of results as a LaTeX table."""

import math
import re
import warnings
from typing import Any

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.reporting.curves import Curve, curves_of, is_numeric
from bdris_torch.experiments.reporting.labels import Row, common_snr, is_error_rate, metric_title, value_name, x_column
from bdris_torch.experiments.reporting.tables import no_errors
from bdris_torch.experiments.reporting.tex import as_tex, packages_for

COLUMN_CHARACTERS, PAGE_CHARACTERS = 68, 140
"""About how many fit across one column of a two-column page, and across both."""


def latex_table(rows: list[Row], metric: str = "nmse_cascade_db", x: str | None = None) -> str:
    """One metric as a LaTeX table, with a line for each curve that `plot` would draw.

    Its first line is a comment with the packages that it needs.

    Args:
        rows: dicts with the columns of results.csv.
        metric: the column to tabulate. Results of several seeds show their standard deviation too.
        x: the setting whose values head the columns, chosen as in `plot`.
    """
    x = x_column(rows, x)
    curves = curves_of(rows, metric, x)
    points = [point for curve in curves for point in curve.points]
    places: list[Any] = list(dict.fromkeys(point.get(x) for point in points))
    if is_numeric(points, x):
        places.sort()

    caption = [metric_title(metric, points), common_snr(points, x)]
    cell_width = 13 if is_error_rate(metric) else 9
    if any(point.get(f"{metric}_std") is not None for point in points):
        caption.append(r"mean $\pm$ standard deviation across seeds")
        cell_width += 7
    name_width = max(len(curve.name) for curve in curves)
    fits_a_column = name_width + cell_width * len(places) <= COLUMN_CHARACTERS
    environment = "table" if fits_a_column else "table*"

    # A table that is too wide even for the page goes on beneath itself, in parts of equal width.
    most_across = max(1, (PAGE_CHARACTERS - name_width) // cell_width)
    parts = math.ceil(len(places) / most_across)
    across = math.ceil(len(places) / parts)

    lines = [
        rf"\begin{{{environment}}}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{as_tex(', '.join(filter(None, caption)))}}}",
        rf"\begin{{tabular}}{{l{'r' * across}}}",
    ]
    for first in range(0, len(places), across):
        lines.append(r"\midrule" if first else r"\toprule")
        lines += _part(curves, metric, x, places[first : first + across])
    lines += [r"\bottomrule", r"\end{tabular}", rf"\end{{{environment}}}"]
    table = "\n".join(lines)

    _warn_of_other_scripts(table)
    packages = ",".join(["booktabs", *packages_for(table)])
    return f"% Needs \\usepackage{{{packages}}}.\n{table}\n"


def _part(curves: list[Curve], metric: str, x: str, places: list[Any]) -> list[str]:
    """The heading and the lines for some of the columns."""
    headings = [re.sub("^-", "$-$", as_tex(value_name(place))) for place in places]
    lines = [
        rf" & \multicolumn{{{len(places)}}}{{c}}{{{as_tex(metric_title(x))}}} \\",
        rf"\cmidrule(l){{2-{len(places) + 1}}}",
        _line(["Method", *headings]),
        r"\midrule",
    ]
    for curve in curves:
        cells = {point.get(x): _cell(point, metric) for point in curve.points}
        if len(cells) < len(curve.points):
            raise BdrisError(f"Two rows are '{curve.label}' at the same point. Give each method its own label.")
        lines.append(_line([as_tex(curve.name), *(cells.get(place, "--") for place in places)]))
    return lines


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _cell(row: Row, metric: str) -> str:
    value, deviation = row[metric], row.get(f"{metric}_std")
    if math.isnan(value):
        return "--"
    if math.isinf(value):
        return r"$-\infty$" if value < 0 else r"$\infty$"
    if is_error_rate(metric):
        return no_errors(row, metric) if value == 0 else _in_powers_of_ten(value, deviation)

    decimals = 2
    if value != 0 and not metric.endswith("_db"):  # three significant digits
        decimals = max(0, 2 - math.floor(math.log10(abs(value))))
    if deviation is None:
        return f"${value:.{decimals}f}$"
    return rf"${value:.{decimals}f} \pm {deviation:.{decimals}f}$"


def _in_powers_of_ten(value: float, deviation: float | None) -> str:
    digits, exponent = f"{value:.1e}".split("e")
    power = int(exponent)
    if deviation is not None:
        digits = rf"({digits} \pm {deviation / 10**power:.1f})"
    return rf"${digits} \times 10^{{{power}}}$"


def _warn_of_other_scripts(table: str) -> None:
    left = sorted({character for character in table if not character.isascii()})
    if left:
        message = (
            f"pdfLaTeX may not know {' '.join(left)} in this table's labels. "
            "Compile it with XeLaTeX or LuaLaTeX and a font that has them, or change the labels."
        )
        warnings.warn(message, BdrisWarning, stacklevel=3)
