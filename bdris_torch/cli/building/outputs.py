"""What evaluate, train and report write and print."""

from collections.abc import Iterable, Sequence

from bdris_torch.cli.building.link import Link
from bdris_torch.cli.config.places import Place, input_files
from bdris_torch.cli.config.settings import Plot
from bdris_torch.errors import unknown
from bdris_torch.experiments.reporting.labels import METRICS
from bdris_torch.experiments.results import Plots
from bdris_torch.experiments.runs.folders import Run
from bdris_torch.experiments.runs.identity import PLUGIN_FILES, Objects, files_named_in, registered_in
from bdris_torch.experiments.runs.tally import pooled_column
from bdris_torch.experiments.settings import Config, listed
from bdris_torch.receivers.recipes import recipe_of

OPTIONS_OF_PLUGINS = ("channel", "receiver", "receivers", "rivals", "vary")


def plots_of(plot: Plot, varied: Iterable[str] = ()) -> Plots:
    """The figures to draw, checked before any work is done."""
    axes = ["snr_db", *varied]
    if plot.x not in (None, *axes):
        raise unknown("plot.x", plot.x, axes)
    for metric in listed(plot.metrics):
        if pooled_column(str(metric)) not in METRICS:
            raise unknown("entry of plot.metrics", metric, METRICS)
    return Plots(listed(plot.metrics), plot.x, plot.bands)


def run_of(config: Config, place: Place, links: Sequence[Link], usual_rivals: Sequence[str] = ()) -> Run:
    """A run that is yet to start. Its identity is its settings, the files that they name, and its plugins."""
    recipes = [recipe_of(link.model.receiver) for link in links if link.model]
    objects = registered_in(config, recipes)
    if objects:  # whose options may name files of their own
        objects |= files_named_in([config.get(key) for key in OPTIONS_OF_PLUGINS])
    if place.plugin_sources:
        objects[PLUGIN_FILES] = place.plugin_sources
    is_trial_run = config.get("trainer", {}).get("fast_dev_run")
    return Run(
        None if is_trial_run else place.folder,
        config,
        files=input_files(config),
        objects=Objects(lambda: objects),
        overwrite=config["overwrite"],
        usual_rivals=usual_rivals,
    )
