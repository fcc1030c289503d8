"""Pictures of a design."""

import math
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.reporting.style import COLUMN_INCHES, STYLE, PaperFigure
from bdris_torch.fidelity.inputs import leading_axes
from bdris_torch.system.design import Design, Scattering
from bdris_torch.system.structure import diagonal_blocks

MOST_ENTRIES = 256


def design_figures(design: Design) -> dict[str, Figure]:
    """The phases of P and W, how alike the columns of Ψ are, and the moduli of W if they differ, each by name.

    In a design with a matrix of its own in each block, P stands for the entries of those matrices within the groups.
    """
    if any(leading_axes(design)):
        raise BdrisError("This design differs from trial to trial. Picture one trial's, or a fixed design.")
    general = isinstance(design, Scattering)
    P, W = (_entries(design) if isinstance(design, Scattering) else design.P).detach().cpu(), design.W.detach().cpu()
    columns = (W[:, :, None] * P[:, None, :]).flatten(1)
    columns = columns / columns.norm(dim=0).clamp_min(1e-30)
    phase = {"cmap": "twilight", "vmin": -math.pi, "vmax": math.pi}
    block, stream, column = "Block, $k$", "Stream, $m$", r"Column of $\mathbf{\Psi}$"
    element, symbol = ("Entry", r"\Theta") if general else ("Element, $n$", "P")
    with mpl.rc_context(STYLE):
        figures = {
            "phases of P": _picture(P.angle(), element, block, rf"Phase of $\mathbf{{{symbol}}}$ (rad)", **phase),
            "phases of W": _picture(W.angle(), stream, block, r"Phase of $\mathbf{W}$ (rad)", **phase),
            "Gram matrix of Ψ": _picture(
                (columns.mH @ columns).abs(),
                column,
                column,
                r"$|\mathbf{\Psi}^\mathrm{H}\mathbf{\Psi}|$, columns of unit norm",
                vmin=0,
                vmax=1,
            ),
        }
        if W.abs().min() < 0.999 * W.abs().max():
            figures["moduli of W"] = _picture(W.abs(), stream, block, r"Modulus of $\mathbf{W}$", vmin=0)
    return figures


def _entries(design: Scattering) -> Tensor:
    """Of each block, as many as a picture can show."""
    return diagonal_blocks(design.core, design.groups).flatten(1)[:, :MOST_ENTRIES]


def _picture(values: Tensor, across: str, down: str, meaning: str, **shades: Any) -> Figure:
    """A matrix with its rows and columns counted from one, and a colour bar."""
    figure = PaperFigure((COLUMN_INCHES, 2.8), dpi=160, layout="constrained")
    axes, (rows, columns) = figure.subplots(), values.shape
    extent = (0.5, columns + 0.5, rows + 0.5, 0.5)
    image = axes.imshow(values.numpy(), aspect="auto", interpolation="nearest", extent=extent, **shades)
    axes.set(xlabel=across, ylabel=down)
    axes.tick_params(direction="out", top=False, right=False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 4, 8, 10], min_n_ticks=1))
    bar = figure.colorbar(image, label=meaning)
    if shades.get("vmin") == -math.pi:
        bar.set_ticks([-math.pi, 0, math.pi], labels=[r"$-\pi$", "0", r"$\pi$"])
    return figure
