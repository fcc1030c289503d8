"""What evaluate, train and report write and print."""

from collections.abc import Iterable
from pathlib import Path

from bdris_torch.cli.config.places import input_files
from bdris_torch.cli.config.settings import Plot
from bdris_torch.errors import unknown
from bdris_torch.experiments.reporting.labels import METRICS
from bdris_torch.experiments.results import Plots
from bdris_torch.experiments.runs.fingerprint import file_digest
from bdris_torch.experiments.runs.record import Record
from bdris_torch.experiments.runs.tally import without_stream
from bdris_torch.experiments.settings import Config, listed


def plots_of(plot: Plot, varied: Iterable[str] = ()) -> Plots:
    """The figures to draw, checked before any work is done."""
    axes = ["snr_db", *varied]
    if plot.x not in (None, *axes):
        raise unknown("plot.x", plot.x, axes)
    for metric in listed(plot.metrics):
        if without_stream(str(metric)) not in METRICS:
            raise unknown("entry of plot.metrics", metric, METRICS)
    return Plots(listed(plot.metrics), plot.x, plot.bands)


def record_of(config: Config, folder: Path | None) -> Record:
    """A run that is yet to start, with a digest of each file that it reads."""
    return Record(folder, config, [file_digest(path) for path in input_files(config)])
