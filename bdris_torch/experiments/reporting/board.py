"""A run's results in TensorBoard."""

import math
import re
import sys
import warnings
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from torch.utils.tensorboard import SummaryWriter

from bdris_torch.errors import BdrisWarning
from bdris_torch.experiments.reporting.labels import Row, at_some_frames, varied_columns
from bdris_torch.experiments.reporting.tables import shows_composite
from bdris_torch.experiments.settings import Config, Listing, cell
from bdris_torch.files.atomic import LockedError, remove

CURVES = (
    *("nmse_cascade_db", "nmse_h_db", "nmse_g_db", "nmse_composite_db", "ser", "iterations", "rate"),
    *("nmse_worst_user_db", "nmse_direct_db", "offset_rmse"),
)
HEADLINES = ("nmse_cascade_db", "ser")
SUFFIX = ".results"
LONGEST_NAME = 120
RESERVED_BY_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)($|\.)", re.IGNORECASE)


def folder_name(text: str) -> str:
    """A run's name is its path, so it holds only what every file system takes."""
    encoding = sys.getfilesystemencoding()
    text = text.encode(encoding, "replace").decode(encoding)
    name = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", text).strip(" .")
    name = name[:LONGEST_NAME].rstrip(" .")
    if RESERVED_BY_WINDOWS.match(name):
        return f"_{name}"
    return name


def log_results(rows: list[Row], settings: Config, folder: Path, listing: Listing | None = None) -> None:
    """Write a run's results for TensorBoard, in the place of any earlier ones.

    Each method becomes a run of TensorBoard's, so that all share one chart for each metric, with the SNR as its step.
    HParams gets one row, with the first method's means over the points. Of a run by frames, it shows the last.

    Args:
        rows: the results.
        settings: the run's, under dotted keys.
        folder: the run's folder for TensorBoard.
        listing: what tells the run from the others of its sweep.
    """
    listing = listing or Listing()
    try:
        for earlier in folder.rglob(f"events.out.tfevents.*{SUFFIX}"):
            remove(earlier)
    except LockedError:
        message = f"'{folder}' is in use, so it keeps its earlier results. Close TensorBoard, and run this again."
        warnings.warn(message, BdrisWarning, stacklevel=2)
        return

    rows = [row for row in at_some_frames(rows, 1) if math.isfinite(row["snr_db"])]
    in_whole_db = all(float(row["snr_db"]).is_integer() for row in rows)
    for name, points in _curves(rows, listing).items():
        with SummaryWriter(str(folder / name), filename_suffix=SUFFIX) as writer:
            _log_curve(writer, points, in_whole_db)

    means = {f"test_mean/{metric}": value for metric, value in headlines(rows).items()}
    scores = list(means)
    if "train.steps" in settings:
        scores.insert(0, "loss/validation")
    with SummaryWriter(str(folder / folder_name(listing.name)), filename_suffix=SUFFIX) as writer:
        _log_hparams(writer, settings, listing, scores)
        for name, value in means.items():
            writer.add_scalar(name, value)


def headlines(rows: list[Row]) -> dict[str, float]:
    """The first method's means over its points."""
    first = [row for row in rows if row["receiver"] == rows[0]["receiver"]]
    means = {}
    for name in HEADLINES:
        values = [row[name] for row in first if name in row]
        means[name] = fmean(values) if values else math.nan
    return means


def _curves(rows: list[Row], listing: Listing) -> dict[str, list[Row]]:
    """The points of each curve, under the name of its folder.

    The method comes first, since TensorBoard cuts a long name off at the end.
    """
    by_title = defaultdict(list)
    for row in rows:
        varied = [f"{column.removeprefix('vary.')}={row[column]}" for column in varied_columns([row])]
        by_title[" ".join([row["receiver"], *varied, listing.name])].append(row)

    curves: dict[str, list[Row]] = {}
    for title, points in by_title.items():
        name = folder_name(title) or "_"
        if name.casefold() in map(str.casefold, curves):  # Windows and macOS do not tell capitals apart
            name = f"{name} ({len(curves) + 1})"
        curves[name] = points
    return curves


def _log_curve(writer: SummaryWriter, points: list[Row], in_whole_db: bool) -> None:
    """A step is a whole number, so finer SNRs are counted in hundredths of a dB."""
    group, steps_per_db = "test_by_snr_db", 1
    if not in_whole_db:
        group, steps_per_db = "test_by_snr_hundredths_of_db", 100
    metrics = list(CURVES)
    if not any(map(shows_composite, points)):
        metrics.remove("nmse_composite_db")
    for row in sorted(points, key=lambda row: row["snr_db"]):
        for metric in metrics:
            value = row.get(metric)
            saw_no_error = metric == "ser" and value == 0
            if value is not None and math.isfinite(value) and not saw_no_error:
                writer.add_scalar(f"{group}/{metric}", value, round(row["snr_db"] * steps_per_db))


def _log_hparams(writer: SummaryWriter, settings: Config, listing: Listing, metrics: list[str]) -> None:
    """The swept keys, or outside a sweep all settings. A null is left blank, which sorts in any column."""
    settings = {key: value for key, value in settings.items() if key != "input files"}
    numeric = listing.columns or {key: type(value) in (int, float) for key, value in settings.items()}
    columns = []
    session = plugin_data_pb2.SessionStartInfo()
    for key, is_number in numeric.items():
        value = settings.get(key, listing.values.get(key))
        if is_number:
            columns.append(api_pb2.HParamInfo(name=key, type=api_pb2.DATA_TYPE_FLOAT64))
            if value is not None:
                session.hparams[key].number_value = value
        else:
            columns.append(api_pb2.HParamInfo(name=key, type=api_pb2.DATA_TYPE_STRING))
            session.hparams[key].string_value = str(cell(value))
    scores = [api_pb2.MetricInfo(name=api_pb2.MetricName(tag=tag)) for tag in metrics]
    parts = {
        metadata.EXPERIMENT_TAG: {"experiment": api_pb2.Experiment(hparam_infos=columns, metric_infos=scores)},
        metadata.SESSION_START_INFO_TAG: {"session_start_info": session},
    }
    assert writer.file_writer is not None
    for tag, part in parts.items():
        described = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(**part))
        writer.file_writer.add_summary(Summary(value=[Summary.Value(tag=tag, metadata=described)]))
