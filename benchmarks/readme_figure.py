"""Draw the README's figure: python -m benchmarks.readme_figure RESULTS.csv docs/learned.png

RESULTS.csv is what the evaluation in docs/priors.md writes, under "Results on two sites", for the factory's bank.
So the figure shows the same numbers as the table there.
"""

import argparse
import csv
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

ARROW_SNR_DB = 10.0
"""The SNR at which the gains are marked."""


class Curve(NamedTuple):
    """A receiver's name in the results, and how the figure shows it."""

    receiver: str
    label: str
    colour: str
    style: str


CURVES = (
    Curve("converged", "Knowing nothing\nof the factory", "#C2410C", "s--"),
    Curve("mixture_prior", "Knowing its\nchannel statistics", "#00805C", "^-."),
    Curve("model", "With learned surface\nsettings as well", "#0055A4", "o-"),
)


def read_errors(path: Path, receiver: str) -> dict[float, float]:
    """One receiver's mean cascade NMSE in dB, for each SNR."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["receiver"] == receiver]
    errors = {float(row["snr_db"]): float(row["nmse_cascade_db"]) for row in rows}
    if ARROW_SNR_DB not in errors:
        raise SystemExit(f"{path} has no '{receiver}' at {ARROW_SNR_DB:g} dB. Run the evaluation in docs/priors.md.")
    return dict(sorted(errors.items()))


def mark_gain(axes: Axes, worse: float, better: float, colour: str) -> None:
    """An arrow from one curve down to the next, with its length in dB."""
    arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 1.4, "shrinkA": 5, "shrinkB": 4}
    axes.annotate("", (ARROW_SNR_DB, better), (ARROW_SNR_DB, worse), arrowprops=arrow)
    middle = (ARROW_SNR_DB, (worse + better) / 2)
    gain = f"{worse - better:.0f} dB"
    axes.annotate(gain, middle, (6, -9), textcoords="offset points", color=colour, size=9, weight="bold")


def draw(results: Path) -> Figure:
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    above = None
    for curve in CURVES:
        errors = read_errors(results, curve.receiver)
        axes.plot(list(errors), list(errors.values()), curve.style, color=curve.colour, linewidth=2)
        if above is not None:
            mark_gain(axes, above[ARROW_SNR_DB], errors[ARROW_SNR_DB], curve.colour)

        last_point = max(errors.items())
        alignment = "top" if curve is CURVES[-1] else "center"  # the last two curves end close together
        axes.annotate(curve.label, last_point, (12, 2), textcoords="offset points", color=curve.colour, va=alignment)
        above = errors

    axes.set_title("Learning lowers the channel error in a ray-traced factory", loc="left")
    axes.set(xlabel="Signal-to-noise ratio (dB)", ylabel="Channel error (dB), lower is better", xticks=list(errors))
    axes.margins(x=0.02, y=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results", type=Path, help="results.csv of the evaluation")
    parser.add_argument("picture", type=Path, help="the file to write")
    arguments = parser.parse_args()
    draw(arguments.results).savefig(arguments.picture, dpi=130)
