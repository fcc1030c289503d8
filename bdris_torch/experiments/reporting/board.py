"""A run's results in TensorBoard."""

import math
import re
import warnings
from pathlib import Path
from statistics import fmean

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from torch.utils.tensorboard import SummaryWriter

from bdris_torch.errors import BdrisWarning
from bdris_torch.experiments.reporting.labels import Row, varied_columns
from bdris_torch.experiments.settings import Config, Listing, cell
from bdris_torch.files.atomic import LockedError, remove

CURVES = ("nmse_cascade_db", "nmse_h_db", "nmse_g_db", "nmse_composite_db", "ser", "iterations", "rate")
HEADLINES = ("nmse_cascade_db", "ser")
SUFFIX = ".results"


def folder_name(text: str) -> str:
    """A run's name is its path, so it holds only what every file system takes."""
    return re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", text).strip(" .")[:120]


def log_results(rows: list[Row], settings: Config, folder: Path, listing: Listing | None = None) -> None:
    """A run for each method, so that they share one chart for each metric, with the SNR as its step; and one row
    of HParams, with the first method's means over the points. `settings` are the run's, under dotted keys."""
    listing = listing or Listing()
    folder = folder / folder_name(listing.name)
    try:
        for earlier in folder.rglob(f"events.out.tfevents.*{SUFFIX}"):
            remove(earlier)
    except LockedError:
        message = f"'{folder}' is in use, so it keeps its earlier results. Close TensorBoard, and run this again."
        warnings.warn(message, BdrisWarning, stacklevel=2)
        return
    rows = [row for row in rows if math.isfinite(row["snr_db"])]
    whole = all(float(row["snr_db"]).is_integer() for row in rows)
    group, steps_per_db = ("test_by_snr_db", 1) if whole else ("test_by_snr_hundredths_of_db", 100)
    for curve in dict.fromkeys(map(_curve, rows)):
        with SummaryWriter(str(folder / curve), filename_suffix=SUFFIX) as writer:
            for row in sorted((row for row in rows if _curve(row) == curve), key=lambda row: row["snr_db"]):
                for metric in CURVES:
                    value = row.get(metric)
                    if value is not None and math.isfinite(value) and (value or metric != "ser"):
                        writer.add_scalar(f"{group}/{metric}", value, round(row["snr_db"] * steps_per_db))

    means = {f"test_mean/{metric}": value for metric, value in headlines(rows).items()}
    with SummaryWriter(str(folder), filename_suffix=SUFFIX) as writer:
        _log_hparams(writer, settings, listing, [*["loss/validation"] * ("train.steps" in settings), *means])
        for name, value in means.items():
            writer.add_scalar(name, value)


def headlines(rows: list[Row]) -> dict[str, float]:
    """The first method's means over its points."""
    first = [row for row in rows if row["receiver"] == rows[0]["receiver"]]
    return {name: fmean([row[name] for row in first if name in row] or [math.nan]) for name in HEADLINES}


def _curve(row: Row) -> str:
    words = [row["receiver"], *(f"{name[5:]}={row[name]}" for name in varied_columns([row]))]
    return folder_name(" ".join(words)) or "_"


def _log_hparams(writer: SummaryWriter, settings: Config, listing: Listing, metrics: list[str]) -> None:
    """The swept keys, or outside a sweep all settings. A null is left blank, which sorts in any column."""
    settings = {key: value for key, value in settings.items() if key != "input files"}
    numeric = listing.columns or {key: type(value) in (int, float) for key, value in settings.items()}
    values = {key: settings.get(key, listing.values.get(key)) for key in numeric}
    shown = {
        key: value if numeric[key] else str(cell(value))
        for key, value in values.items()
        if value is not None or not numeric[key]
    }
    columns = [
        api_pb2.HParamInfo(name=key, type=api_pb2.DATA_TYPE_FLOAT64 if is_number else api_pb2.DATA_TYPE_STRING)
        for key, is_number in numeric.items()
    ]
    scores = [api_pb2.MetricInfo(name=api_pb2.MetricName(tag=tag)) for tag in metrics]
    session = plugin_data_pb2.SessionStartInfo()
    for key, value in shown.items():
        setattr(session.hparams[key], "number_value" if numeric[key] else "string_value", value)
    parts = {
        metadata.EXPERIMENT_TAG: {"experiment": api_pb2.Experiment(hparam_infos=columns, metric_infos=scores)},
        metadata.SESSION_START_INFO_TAG: {"session_start_info": session},
    }
    assert writer.file_writer is not None
    for tag, part in parts.items():
        described = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(**part))
        writer.file_writer.add_summary(Summary(value=[Summary.Value(tag=tag, metadata=described)]))
