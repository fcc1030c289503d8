"""Rows of results as CSV, and as tables for the terminal and Jupyter."""

import csv
import html
import io
import math
from pathlib import Path
from typing import Any

from bdris_torch.experiments.reporting.labels import (
    Row,
    at_some_frames,
    has_users,
    is_error_rate,
    printable,
    varied_columns,
)
from bdris_torch.files.atomic import refreshed_path
from bdris_torch.system.designs import CIRCUITS, PAPERS_FORM, SYMMETRIC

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
    "nmse_worst_user_db": ("worst user", ".2f"),
    "nmse_direct_db": ("D dB", ".2f"),
    "nmse_predicted_db": ("predicted dB", ".2f"),
    "offset_rmse": ("offset error", ".2g"),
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
    "training_rate": ("in training", ".2f"),
    "iterations": ("sweeps", ".1f"),
    "ms_per_trial": ("ms/trial", ".3f"),
    "slots": ("slots", "d"),
    "energy": ("energy", "g"),
    "data_symbols": ("data", "d"),
}
FLAGS = ("unconverged", "bad_fit", "ill_posed", "rescued")
FOOTNOTES = {
    "lost": "lost: 10 dB above the median, or above 0 dB",
    "infinite": "infinite: trials with no finite value, which make the mean infinite; see the median",
    "bad_fit": "flagged: the receiver itself doubted its fit",
    "ill_posed": "ill-posed: the data fix the estimate poorly, however well it fits",
    "offset_rmse": "offset error: root mean square, in radians a frame",
    "nmse_h_db": "* aligned with the truth",
}
"""What a table says beneath itself if it shows these columns."""
BYTE_ORDER_MARK = "\ufeff"
COSTS = ("slots", "energy", "data_symbols")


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


def aligned(lines: list[list[Any]], left: int) -> str:
    """Columns under a ruled header, the first `left` of them flush left."""
    cells = [[printable(str(cell)) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    text = []
    for line in cells:
        padded = [cell.rjust(width) for cell, width in zip(line, widths, strict=True)]
        padded[:left] = [cell.ljust(width) for cell, width in zip(line[:left], widths[:left], strict=True)]
        text.append("  ".join(padded).rstrip())
    return "\n".join(text)


def shows_composite(row: Row) -> bool:
    """Whether the composite NMSE of this row means anything. Where the design leaves it open, it is near +3 dB."""
    design = row["design"]
    if design in ("pilots", *CIRCUITS) or "+" in design:  # "+" marks calibration blocks
        return True
    if design in (*PAPERS_FORM, *SYMMETRIC) and "Q" in row:
        return row["Q"] == row["N"]
    # The name of a learned design or of a file does not say, but a value well below 0 dB does.
    return (row.get("nmse_composite_db") or 0) < -3


def no_errors(row: Row, metric: str) -> str:
    """What was seen in place of a rate of zero: no errors in so many symbols, or bits."""
    if metric not in ("ser", "ber"):
        return "no errors"
    sent = row["trials"] * row["data_symbols"]
    if metric == "ber":
        sent *= row["bits_per_symbol"]
    return f"0 in {round(sent):,}"


def _overview(rows: list[Row]) -> tuple[list[list[Any]], list[str]]:
    """The header and the lines of the main table, and its footnotes."""
    varied, shown = varied_columns(rows), _shown_columns(rows)
    header = ["receiver", "design"]
    header += [name if name == "vary.design" else name.removeprefix("vary.") for name in varied]
    header += [SHOWN[name][0] for name in shown]
    lines = [header]
    listed = at_some_frames(rows, 5)
    for row in listed:
        label = f"{row['receiver']} †" if row["uses_truth"] else row["receiver"]
        settings = [row.get(name, "") for name in varied]
        figures = [_cell(row, name) for name in shown]
        lines.append([label, row["design"], *settings, *figures])

    notes = [note for name, note in FOOTNOTES.items() if name in shown]
    if len(listed) < len(rows):
        notes.append("frame: the figures and results.csv have every frame")
    if "rate" in shown and has_users(rows):
        notes.append("rate: the sum over the users")
    if any(row["uses_truth"] for row in rows):
        notes.append("† given the truth")
    if any(row.get("ser") == 0 for row in rows):
        notes.append("0 in n: 0 errors in n symbols")
    return lines, notes


def _shown_columns(rows: list[Row]) -> list[str]:
    """Those of `SHOWN` that the rows have, less those that would tell nothing."""
    hidden = {flag for flag in FLAGS if not any(row.get(flag) for row in rows)}
    if len({row["slots"] for row in rows}) == 1:
        hidden.update(COSTS)
    if not any(map(shows_composite, rows)):
        hidden.add("nmse_composite_db")
    if not any(map(_has_a_weak_stream, rows)):
        hidden.add("nmse_worst_stream_db")
    return [name for name in SHOWN if name not in hidden and any(name in row for row in rows)]


def _has_a_weak_stream(row: Row) -> bool:
    """Whether a stream is much worse than the figures that the table shows anyway."""
    if "nmse_worst_stream_db" not in row:
        return False
    shown = "nmse_worst_user_db" if "nmse_worst_user_db" in row else "nmse_cascade_db"
    return row["nmse_worst_stream_db"] > row[shown] + 3


def _cell(row: Row, name: str) -> str:
    value = row.get(name)
    if value is None or math.isnan(value):
        return ""
    if is_error_rate(name) and value == 0:
        return no_errors(row, name)
    return format(value, SHOWN[name][1])
