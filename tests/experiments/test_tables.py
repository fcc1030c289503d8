import math
from xml.etree import ElementTree

import pytest

import bdris_torch as bd
from bdris_torch.experiments.reporting.latex import latex_table
from bdris_torch.experiments.reporting.tables import html_table, results_table
from tests.experiments.rows import ablation, curve, error_rates, row


def body(table):
    return [line.removesuffix(r" \\").split(" & ") for line in table.split("\\midrule\n")[1].splitlines()[:-3]]


def test_no_errors_is_told_as_a_count_and_never_as_a_rate():
    rows = error_rates("tucker", [0.1, 2.04e-4, 0])
    assert "0 in 6,000" in results_table(rows)
    assert "4.00e-03" not in results_table(rows)
    assert body(latex_table(rows, "ser")) == [
        ["TUCKER", r"$1.0 \times 10^{-1}$", r"$2.0 \times 10^{-4}$", "0 in 6,000"]
    ]
    assert body(latex_table(rows, "ber"))[0][-1] == "0 in 36,000"


def test_the_html_table_holds_what_the_terminal_shows_and_escapes_labels():
    rows = curve("<b>mine</b>") + curve("crb", -1, uses_truth=True)
    page = ElementTree.fromstring(f"<div>{html_table(rows).replace('<br>', ' ')}</div>")
    header, _, *lines, note = results_table(rows).splitlines()
    shown = [" ".join(cell.text or "" for cell in line).split() for line in page.iter("tr")]
    assert shown == [line.split() for line in (header, *lines)]
    assert page.find("small").text == note == "† given the truth"


def test_an_ablation_is_tabulated_against_its_setting_with_the_spread_across_seeds():
    rows = [point | {"nmse_cascade_db_std": 0.25} for point in ablation([2, 1]) if point["snr_db"] == 10]
    table = latex_table(rows)
    assert r"Method & 1 & 2 \\" in table
    assert r"SNR = 10 dB, mean $\pm$ standard deviation across seeds" in table
    assert body(table)[::2] == [
        ["Learned", r"$-4.00 \pm 0.25$", r"$-7.00 \pm 0.25$"],
        ["Classical, converged", r"$-9.00 \pm 0.25$", r"$-9.00 \pm 0.25$"],
    ]


def test_latex_takes_a_label_as_text_and_marks_what_is_missing():
    rows = [row(r"[A] 5% & $\input{x}$", 0.0, math.inf), row("tucker", 10.0, -1.0)]
    assert body(latex_table(rows)) == [
        [r"{[}A] 5\% \& \$\textbackslash{}input\{x\}\$", r"$\infty$", "--"],
        ["TUCKER", "--", "$-1.00$"],
    ]


def test_a_table_too_wide_for_the_page_continues_beneath_itself():
    table = latex_table([row("tucker", float(snr), snr + 0.5) for snr in range(21)])
    assert table.count("TUCKER") == 2
    assert all(table.count(f"${snr}.50$") == 1 for snr in range(21))


def test_latex_refuses_two_values_for_one_cell():
    with pytest.raises(bd.BdrisError, match="own label"):
        latex_table(curve("tucker") + curve("tucker", 1))


def test_the_composite_channel_of_a_learned_design_shows_only_if_it_was_determined():
    assert "composite" in results_table(curve("model", design="learned", nmse_composite_db=-20.0))
    assert "composite" not in results_table(curve("model", design="learned", nmse_composite_db=2.0))


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("λ/2 spacing", r"$\lambda$/2 spacing"),
        ("K ≤ N", r"K $\leq$ N"),
        ("n = 4", "n = 4"),
        ("Groups, $N_g=4$", "Groups, $N_g=4$"),
        (r"tucker, $\mathrm{snr}_1≥λx²$", r"TUCKER, $\mathrm{snr}_1\geq \lambda x^{2}$"),
        ("σ² = 10⁻³", r"$\sigma^{2}$ = 10${}^{- 3}$"),
        ("x̂ from Ψ", r"$\hat{x}$ from $\Psi$"),
        ("Müller–Erdős", r"M\"{u}ller--Erd\H{o}s"),
        ("$5 or $6", r"\$5 or \$6"),
        ("$a^b^c$", r"\$a\textasciicircum{}b\textasciicircum{}c\$"),
    ],
)
def test_latex_sets_a_label_as_it_was_typed(label, expected):
    table = latex_table(curve(label))
    assert body(table)[0][0] == expected
    assert table.isascii()
    assert table.startswith("% Needs \\usepackage{booktabs}.\n")


def test_latex_names_the_packages_that_a_formula_needs():
    assert "{booktabs,amsmath,amssymb}" in latex_table(curve(r"$\mathbb{C}^N$"))


def test_latex_keeps_another_script_and_says_what_compiles_it():
    with pytest.warns(bd.BdrisWarning, match="XeLaTeX"):
        assert "本文" in latex_table(curve("本文"))
