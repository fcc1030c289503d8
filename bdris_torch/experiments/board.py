"""Results in TensorBoard."""

import math
from pathlib import Path
from statistics import fmean

from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from bdris_torch.experiments.record import Record
from bdris_torch.experiments.settings import cell, flat
from bdris_torch.experiments.tables import varied_columns

CURVES = ("nmse_cascade_db", "nmse_h_db", "nmse_g_db", "nmse_composite_db", "ser", "iterations", "rate")
HEADLINES = ("nmse_cascade_db", "ser")
SHOWN_FIRST = {"Bits": "phase_bits", "K": "system.K", "Layers": "receiver.layers", "Learn": "learn", "Loss": "loss"}
"""The HParams tab opens on the first five names in ASCII order; these make them the ones that ablations vary."""


def log_results(record: Record, folder: Path) -> None:
    """Curves with the SNR as their step, and an HParams row with the first receiver's means over the points."""
    rows = [row for row in record.rows() if math.isfinite(row["snr_db"])]
    whole = all(float(row["snr_db"]).is_integer() for row in rows)
    axis, steps_per_db = ("by_snr_db", 1) if whole else ("by_snr_hundredths_of_db", 100)
    with SummaryWriter(str(folder)) as writer:
        for row in rows:
            curve = " ".join([row["receiver"], *(f"{name[5:]}={row[name]}" for name in varied_columns([row]))])
            for metric in CURVES:
                value = row.get(metric)
                if value is not None and math.isfinite(value) and (value or metric != "ser"):
                    writer.add_scalar(f"{metric}_{axis}/{curve}", value, round(row["snr_db"] * steps_per_db))

        first = [row for row in rows if row["receiver"] == rows[0]["receiver"]]
        means = {f"mean/{m}": fmean([row[m] for row in first if m in row] or [math.nan]) for m in HEADLINES}
        settings = {key: cell(value) for key, value in flat(record.config).items()}
        settings |= {title: settings[key] for title, key in SHOWN_FIRST.items() if key in settings}
        # add_hparams would open a second run beside this one; writing its summaries here keeps one row.
        for summary in hparams(settings, means):
            writer.file_writer.add_summary(summary)
        for name, value in means.items():
            writer.add_scalar(name, value)
