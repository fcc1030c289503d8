"""What a comparison returns."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.reporting.latex import latex_table
from bdris_torch.experiments.reporting.tables import Row, as_csv, html_table, results_table
from bdris_torch.experiments.reporting.users import rows_by_user, with_users
from bdris_torch.experiments.runs.folders import claim
from bdris_torch.experiments.runs.record import Record, write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plots:
    """The figures that a folder gets: one for each of these columns that the results have."""

    metrics: Sequence[str] = ("nmse_cascade_db", "ser", "rate", "net_rate")
    x: str | None = None
    bands: bool = False

    def save(self, rows: list[Row], folder: Path) -> None:
        if self.metrics:
            from bdris_torch.experiments.reporting.plots import save_plots

            save_plots(rows, folder / "plots", list(self.metrics), self.x, self.bands)


class Results:
    """The outcome of `evaluate`. It prints as a table, and shows as one in Jupyter.

    Attributes:
        rows: a dict for each receiver at each point, with the columns of results.csv that apply to it.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self.rows = record.rows()

    def __repr__(self) -> str:
        if not self.rows:
            return "No trials fell to this run."
        return "\n\n".join(map(results_table, with_users(self.rows)))

    def _repr_html_(self) -> str:
        return "\n".join(map(html_table, with_users(self.rows)))

    def by_user(self) -> "Results":
        """The same results with a row for each user, numbered from one in the column `vary.user`.

        Each row has that user's cascade NMSE or bound, and its error rates, in the usual columns. So it prints,
        plots and exports like any other results.
        """
        split = copy.copy(self)
        split.rows = rows_by_user(self._record.rows())
        if not split.rows:
            raise BdrisError("These results have no figures of single users. Set system.users to more than one.")
        return split

    def plot(
        self, metric: str = "nmse_cascade_db", *, x: str | None = None, ax: "Axes | None" = None, bands: bool = False
    ) -> "Figure":
        """Draw one column, with a curve for each receiver.

        Args:
            metric: a column of `rows`, such as "ser".
            x: "snr_db" or a setting in which the simulators differ, such as "system.K".
            ax: axes to draw on. By default a new figure of one column's width is made.
            bands: also shade the 95% intervals.
        """
        from bdris_torch.experiments.reporting.plots import plot

        return plot(self.rows, metric, x, ax=ax, bands=bands)

    def latex(self, metric: str = "nmse_cascade_db", *, x: str | None = None) -> str:
        """One column as a LaTeX table, with a line for each receiver."""
        return latex_table(self.rows, metric, x)

    def to_frame(self) -> Any:
        """The rows as a pandas DataFrame."""
        try:
            import pandas
        except ImportError as error:
            raise BdrisError("to_frame needs pandas. Install it with `pip install pandas`, or use `rows`.") from error
        return pandas.DataFrame(self.rows)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a .csv file, or else a folder with results.csv, the figures, and the record that `bdris report` reads.

        Args:
            path: a file name that ends in .csv, or a folder.
            overwrite: replace earlier results there.
        """
        path = Path(path)
        if path.suffix == ".csv":
            write_text(path, as_csv(self.rows), overwrite=overwrite)
        else:
            claim(path, overwrite=overwrite)
            replace(self._record, folder=path).save()
            Plots().save(self._record.rows(), path)
