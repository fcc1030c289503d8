"""`bdris report`: merge shards, seeds and sweeps into one table and figures."""

from pathlib import Path

from bdris_torch.cli.building.outputs import plots_of
from bdris_torch.cli.config.places import Place
from bdris_torch.cli.config.settings import Report
from bdris_torch.errors import BdrisError, choose
from bdris_torch.experiments.evaluation.rivals import RIVALS
from bdris_torch.experiments.reporting.labels import Row, varied_columns
from bdris_torch.experiments.reporting.latex import latex_table
from bdris_torch.experiments.reporting.tables import results_table, write_csv
from bdris_torch.experiments.reporting.users import with_users
from bdris_torch.experiments.runs.folders import claim
from bdris_torch.experiments.runs.merging import merge, records_under
from bdris_torch.experiments.runs.record import RECORD, write_text
from bdris_torch.experiments.settings import listed


def report(s: Report, _: Place) -> None:
    if s.runs is None or not Path(s.runs).is_dir():
        raise BdrisError(f"runs is {s.runs!r}; give the folder that holds the runs, as in runs=outputs/sweep.")
    records = records_under(Path(s.runs))
    if not (rows := merge(records)):
        raise BdrisError(f"There are no finished points under '{s.runs}'. Give the output_dir of evaluate or train.")
    rows = rows if s.receivers is None else _chosen(rows, listed(s.receivers))
    plots = plots_of(s.plot, (name.removeprefix("vary.") for name in varied_columns(rows)))
    folder = Path(s.output_dir or Path(s.runs, "report"))
    if (folder / RECORD).exists():
        raise BdrisError(f"'{folder}' holds a run, which a report never replaces. Choose another output_dir.")
    claim(folder, overwrite=s.overwrite)
    write_csv(folder / "results.csv", rows)
    plots.save(rows, folder)
    for metric in (metric for metric in plots.metrics if any(metric in row for row in rows)):
        write_text(folder / "plots" / f"{metric}.tex", latex_table(rows, metric, plots.x))
    print(*map(results_table, with_users(rows)), sep="\n\n")
    print(f"Merged {len(records)} run(s). The report is in {folder}")


def _chosen(rows: list[Row], names: list[str]) -> list[Row]:
    """The rows of these receivers, by their labels or, for rivals, their names."""
    labels = {row["receiver"]: row["receiver"] for row in rows}
    labels = {name: rival.label for name, rival in RIVALS.items() if rival.label in labels} | labels
    if not (wanted := {choose("receiver in these runs", str(name), labels) for name in names}):
        raise BdrisError("receivers is empty. Name at least one, or drop it to report all.")
    return [row for row in rows if row["receiver"] in wanted]
