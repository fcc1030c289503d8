"""Rows of results as CSV and as a table for the terminal."""

import csv
import io
import math
from typing import Any

Row = dict[str, Any]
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
    "lost": ("lost", ".1%"),
    "failed": ("failed", ".1%"),
    "unconverged": ("unconverged", ".1%"),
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
AXIS_TITLES = {
    "snr_db": "SNR (dB)",
    "vary.system.K": "Blocks K",
    "vary.system.N": "Surface elements N",
    "nmse_cascade_db": "Cascade NMSE (dB)",
    "nmse_cascade_median_db": "Median cascade NMSE (dB)",
    "nmse_h_db": "NMSE of H, aligned with the truth (dB)",
    "nmse_g_db": "NMSE of G, aligned with the truth (dB)",
    "nmse_composite_db": "Composite NMSE, no alignment (dB)",
    "nmse_composite_aligned_db": "Composite NMSE, semi-blind aligned (dB)",
    "ser": "Symbol error rate",
    "ber": "Bit error rate",
    "iterations": "Iterations",
    "ms_per_trial": "Run time for one trial (ms)",
    "rate": "Rate (bits per slot)",
    "net_rate": "Rate net of training (bits per slot)",
    "fewest_blocks": "Smallest K",
}
COSTS = ("slots", "energy", "data_symbols")


def as_csv(rows: list[Row], first: tuple[str, ...] = ALWAYS) -> str:
    """Text is quoted, and gets a leading apostrophe where a spreadsheet would take it for a formula."""

    def safe(value: Any) -> Any:
        if isinstance(value, bool):
            return int(value)
        return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    columns = list(dict.fromkeys([*first, *(name for row in rows for name in row)]))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(columns)
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([safe(row.get(name)) for name in columns] for row in rows)
    return text.getvalue()


def results_table(rows: list[Row]) -> str:
    """The main columns, with the costs and the composite channel where they tell the methods apart."""
    hidden = set() if len({row["slots"] for row in rows}) > 1 else set(COSTS)
    if not any(row["design"] == "pilots" or "+" in row["design"] for row in rows):
        hidden.add("nmse_composite_db")
    if not any(row.get("unconverged") for row in rows):
        hidden.add("unconverged")
    shown = [name for name in SHOWN if name not in hidden and any(name in row for row in rows)]
    varied = varied_columns(rows)
    header = [
        "receiver",
        "design",
        *(name if name == "vary.design" else name.removeprefix("vary.") for name in varied),
        *(SHOWN[n][0] for n in shown),
    ]
    lines = [
        [row["receiver"] + " †" * row["uses_truth"], row["design"], *(row.get(name, "") for name in varied)]
        + [_cell(row, name) for name in shown]
        for row in rows
    ]
    notes = ["lost: 10 dB above the median, or above 0 dB"] * ("lost" in shown)
    notes += ["* aligned with the truth"] * ("nmse_h_db" in shown)
    notes += ["† given the truth"] * any(row["uses_truth"] for row in rows)
    notes += ["< no errors seen: 95% upper bound"] * any(row.get("ser") == 0 for row in rows)
    return aligned([header, *lines], left=2) + "\n" + "\n".join(notes)


def varied_columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row if name.startswith("vary.")))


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


def _cell(row: Row, name: str) -> str:
    value = row.get(name)
    if value is None or math.isnan(value):
        return ""
    return f"<{row['ser_high']:.2e}" if name == "ser" and value == 0 else format(value, SHOWN[name][1])
