import io
import math
import re

import matplotlib as mpl
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import bdris_torch as bd
from bdris_torch.experiments.reporting.curves import curves_of
from bdris_torch.experiments.reporting.labels import method_name, metric_title
from bdris_torch.experiments.reporting.pictures import design_figures
from bdris_torch.experiments.reporting.plots import plot, save_plots
from bdris_torch.experiments.reporting.style import line_styles
from tests.experiments.rows import SNRS, ablation, curve, error_rates, row


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_figure_is_a_column_wide_with_truetype_fonts_and_changes_no_global_setting():
    before = dict(mpl.rcParams.copy())
    figure, pdf = plot(curve("tucker") + curve("pakron", 3) + curve("crb", uses_truth=True)), io.BytesIO()
    figure.savefig(pdf, format="pdf")
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf.getvalue())[1]) == 3.5 * 72
    assert b"/FontFile2" in pdf.getvalue()
    assert b"/Type3" not in pdf.getvalue()
    assert legend(figure.axes[0]) == ["TUCKER", "PAKRON", "Cramér–Rao bound"]
    assert figure.axes[0].lines[1].get_xydata().tolist() == [[0, 3], [10, -7], [20, -17]]
    assert figure._repr_png_()[1:4] == b"PNG"
    assert dict(mpl.rcParams.copy()) == before


def test_the_legend_is_inside_and_covers_no_curve_even_when_they_fill_the_axes():
    rows = [row(f"method {n}", snr, (-1) ** n * (snr - 10) * n) for n in range(8) for snr in SNRS]
    figure = plot(rows)
    figure.draw_without_rendering()
    axes = figure.axes[0]
    box = axes.get_legend().get_window_extent()
    assert all(axes.bbox.contains(*corner) for corner in box.corners())
    for line in axes.lines:
        assert not line.get_transform().transform_path(line.get_path()).intersects_bbox(box, filled=False)


def test_an_error_rate_curve_ends_where_no_errors_were_seen():
    rows = error_rates("tucker", [0.1, 2e-4, 0]) + error_rates("zf", [0, 0, 0])
    axes = plot(rows, "ser").axes[0]
    drawn = np.concatenate([line.get_ydata() for line in axes.lines])
    assert drawn[np.isfinite(drawn)].tolist() == [0.1, 2e-4]
    assert legend(axes) == ["TUCKER", "ZF with the true channels: no errors seen"]
    assert all("10^{" in label.get_text() for label in axes.get_yticklabels())
    assert axes.get_ylim()[0] <= 1e-4


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("rows", "metric", "names"),
    [
        (error_rates("tucker", [0, 0, 0]), "ser", ["TUCKER: no errors seen"]),
        ([row("crb", 10.0, math.inf)], "nmse_cascade_db", ["Cramér–Rao bound: not finite"]),
        ([row("_a$b^$", 10.0, -3.0), row("_a$b^$", math.inf, -90.0)], "nmse_cascade_db", [r"A\$b^\$"]),
        (curve("oracle", uses_truth=True, flagged=0.0), "flagged", ["Oracle (given the truth)"]),
    ],
)
def test_awkward_results_are_drawn_and_explained(rows, metric, names):
    assert legend(plot(rows, metric, bands=True).axes[0]) == names


def test_curves_that_coincide_take_turns_to_show_a_marker_or_nest_their_markers():
    axes, rows = Figure().subplots(), curve("ls_krf") + curve("btkf") + curve("btals", 0.01) + curve("ls", 8)
    assert plot(rows, ax=axes) is axes.figure
    assert [line.get_markevery() for line in axes.lines] == [*np.eye(3, dtype=bool).tolist(), None]
    axes = plot([point for point in rows if point["snr_db"]], ax=Figure().subplots()).axes[0]
    first, second, third, apart = (line.get_markersize() for line in axes.lines)
    assert apart == first < second - 2 < third - 4
    assert {line.get_markerfacecolor() for line in axes.lines} == {"none"}


@pytest.mark.parametrize(("methods", "settings"), [(30, 1), (1, 12), (3, 3), (8, 4)])
def test_no_two_curves_look_alike_in_grey(methods, settings):
    rows = [p for m in range(methods) for s in range(settings) for p in curve(f"m{m}", m + s / 9, **{"vary.a": s})]
    styles = line_styles(curves_of(rows, "nmse_cascade_db", "snr_db"))
    looks = {(s["linestyle"], s["marker"], s["markerfacecolor"] == "none") for s in styles}
    assert len(looks) == methods * settings


def test_bands_are_drawn_only_on_request_and_seeds_get_bars():
    rows = [
        p | {"nmse_cascade_db_low": -math.inf if p["snr_db"] else -1, "nmse_cascade_db_high": 1} for p in curve("a")
    ]
    assert not plot(rows, ax=Figure().subplots()).axes[0].collections
    (band,) = plot(rows, ax=Figure().subplots(), bands=True).axes[0].collections
    assert {(0, -1), (0, 1), (20, -40)} <= set(map(tuple, band.get_paths()[0].vertices))
    (bars,) = plot(curve("a", nmse_cascade_db_std=0.5), ax=Figure().subplots(), bands=True).axes[0].collections
    assert bars.get_segments()[1].tolist() == [[10, -10.5], [10, -9.5]]


def test_an_ablation_has_the_learned_receiver_and_its_rivals_on_the_same_axes(tmp_path):
    panels = [axes for axes in plot(ablation(), x="receiver.layers").axes if axes.lines]
    assert [line.get_label() for line in panels[0].lines[:1]] == ["Learned, SNR = 0 dB"]
    panels = [axes for axes in plot(ablation()).axes if axes.lines]
    assert [axes.get_title() for axes in panels][::4] == ["(a) layers = 1", "(e) layers = 8"]
    assert [line.get_ydata()[0] for line in panels[1].lines] == [3, 4.5, 1]
    save_plots(ablation(), tmp_path, ["nmse_cascade_db", "ser"])
    assert {path.stem for path in tmp_path.iterdir()} == {"nmse_cascade_db", "nmse_cascade_db_by_receiver_layers"}


def test_names_say_what_differs_between_curves():
    def names(rows):
        return [curve.name for curve in curves_of(rows, "nmse_cascade_db", "snr_db")]

    assert names(ablation([1, 2]))[1::3] == ["Learned, layers = 2", "Classical, converged"]
    assert names(curve("tucker", K=16) + curve("tucker", 3, K=32)) == ["TUCKER, $K$ = 16", "TUCKER, $K$ = 32"]
    assert names(curve("tucker") + curve("mine", design="dft+4")) == ["TUCKER", "Mine (DFT design, calibrated)"]
    assert names(curve("tucker") + curve("ls", design="pilots", slots=512)) == ["TUCKER (256 slots)", "LS (512 slots)"]


def test_unknown_methods_and_metrics_get_readable_names():
    assert [method_name(label) for label in ("sparse_tucker", "myNet")] == ["Sparse TUCKER", "myNet"]
    assert metric_title("worst_stream_nmse_db") == "Worst stream NMSE (dB)"
    assert metric_title("vary.impairments.phase_noise_deg") == "Phase noise (degrees)"
    assert metric_title("vary.channel.name") == "Channel"


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [([], {}, "no results"), (curve("a"), {"metric": "nmse"}, "nmse_cascade_db"), (curve("a"), {"x": "snr"}, "snr_db")],
)
def test_what_cannot_be_drawn_is_refused(rows, options, message):
    with pytest.raises(bd.BdrisError, match=message):
        plot(rows, **options)


def test_pictures_of_a_design_have_axes_and_a_colour_bar():
    design = bd.make_design("dft", bd.System())
    figures = design_figures(bd.Design(design.P.clone().requires_grad_(), design.W))
    for figure in figures.values():
        axes, bar = figure.axes
        assert all([axes.get_xlabel(), axes.get_ylabel(), bar.get_ylabel()])
    assert np.allclose(figures["Gram matrix of Ψ"].axes[0].images[0].get_array(), np.eye(32), atol=1e-5)
    assert np.allclose(np.exp(1j * figures["phases of P"].axes[0].images[0].get_array()), design.P, atol=1e-5)
    with pytest.raises(bd.BdrisError, match="trial to trial"):
        design_figures(bd.Design(torch.stack([design.P] * 2), design.W))


def test_kinds_of_the_papers_receivers_keep_its_colours_and_still_differ_in_grey():
    tucker, pakron = plot(curve("tucker") + curve("pakron", 3)).axes[0].lines
    kinds = plot(curve("pakron, needed", 6) + curve("pakron, printed", 3) + curve("tucker, needed")).axes[0].lines
    assert [line.get_color() for line in kinds] == [pakron.get_color(), pakron.get_color(), tucker.get_color()]
    assert len({line.get_marker() for line in kinds}) == 3


@pytest.mark.parametrize("x", ["snr_db", "vary.system.K"])
def test_the_outermost_error_bars_stand_clear_of_the_frame(x):
    rows = error_rates("tucker", [0.09, 0.01, 0.002])
    for point, place in zip(rows, (8.0, 32.0, 128.0), strict=True):
        point.update({"snr_db": 10.0, x: place, "ser_std": point["ser"] / 2})
    axes = plot(rows, "ser", bands=True).axes[0]
    (bars,) = axes.collections
    ends = (axes.transScale + axes.transLimits).transform(np.concatenate(bars.get_segments()))
    assert 0.03 < ends[:, 0].min() < ends[:, 0].max() < 0.97
    assert ends[:, 1].max() < 1
    assert plot(rows, "ser").axes[0].get_xlim() == (8, 128)


def test_a_legend_keeps_the_mathematics_of_a_label():
    figure = plot(curve("Groups, $N_g=4$") + curve("λ/2", 3))
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == ["Groups, $N_g=4$", "λ/2"]
