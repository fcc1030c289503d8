"""`bdris check`: whether a setup can be identified, and whether the device computes correctly."""

from dataclasses import replace
from functools import partial

import torch

from bdris_torch.analysis.bound import crb, determines_composite
from bdris_torch.analysis.identifiability import (
    Verdict,
    identify,
    identify_btals,
    identify_scales,
    kruskal_condition,
    paper_conditions,
    smallest_blocks,
)
from bdris_torch.analysis.metrics import cascade_nmse
from bdris_torch.cli.link import build_link
from bdris_torch.cli.places import Place, input_files
from bdris_torch.cli.settings import Check
from bdris_torch.cli.vary import variants
from bdris_torch.errors import BdrisError
from bdris_torch.experiments.folders import claim
from bdris_torch.experiments.identifiable import smallest_K
from bdris_torch.experiments.record import write_text
from bdris_torch.experiments.tables import Row, aligned, as_csv, varied_columns
from bdris_torch.receivers.closed_form import ClosedForm
from bdris_torch.receivers.gauss_newton import GaussNewton
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.system.design import Scattering
from bdris_torch.system.designs import calibrated
from bdris_torch.system.dimensions import System
from bdris_torch.system.simulator import Simulator

STRUCTURES = {"PAKRON": "pakron", "TUCKER": "tucker", "closed form": "closed_form"}
AGREEMENT_DB = {torch.complex64: -70, torch.complex128: -200}


def check(s: Check, place: Place) -> None:
    links = [(setting, build_link(variant, variant.model)) for setting, variant in variants(s)]
    folder = place.folder if s.vary or s.output_dir else None
    if folder:
        claim(folder, overwrite=s.overwrite, inputs=input_files(s.plain()))
    rows = []
    for setting, link in links:
        found = _survey(link.simulator)
        print(_describe(link.simulator, link.design_name, found), end="\n\n")
        rows += [{f"vary.{key}": value for key, value in setting.items()} | row for row in found]
    print(compare_with_cpu(torch.device(link.simulator.device), link.simulator.dtype))
    if folder:
        write_text(folder / "results.csv", as_csv(rows, first=("receiver",)))
        if s.vary:
            from bdris_torch.experiments.plots import save_plots

            save_plots(_curves(rows), folder / "plots", ["fewest_blocks"], varied_columns(rows)[0])
        print(f"Results are in {folder}")


@torch.no_grad()
def compare_with_cpu(device: torch.device, dtype: torch.dtype) -> str:
    """Run each receiver and the bound on `device`, and hold them against double precision on the CPU."""
    batch = Simulator(System(K=48), snr_db=20, batch_size=16, dtype=torch.complex128)[0]
    Y, S, differences = batch.Y.to(device, dtype), batch.design.S, {}
    for receiver in (
        Tucker(layers=5),
        Tucker(tol=0, max_sweeps=5),
        Pakron(layers=5),
        GaussNewton(layers=3),
        ClosedForm(),
    ):
        there = receiver(Y, batch.design)
        there = replace(there, H=there.H.to("cpu", S.dtype), G=there.G.to("cpu", S.dtype))
        name = type(receiver).__name__ + " to convergence" * (getattr(receiver, "layers", 0) is None)
        differences[name] = cascade_nmse(there, receiver(batch.Y, batch.design), S).max()
    H, G, X = batch.H, batch.G, batch.X
    ratio = crb(H.to(Y), G.to(Y), X.to(Y), batch.design, 1).cpu() / crb(H, G, X, batch.design, 1)
    differences["crb"] = (ratio - 1).square().max()
    decibels = {name: float(10 * value.nan_to_num(1).log10()) for name, value in differences.items()}
    worst = max(decibels, key=decibels.__getitem__)
    found = f"{device} in {str(dtype)[6:]} differs from the CPU in complex128 by at most {decibels[worst]:.0f} dB"
    if decibels[worst] > AGREEMENT_DB[dtype]:
        raise BdrisError(
            f"The device computes wrongly: {found}, in {worst}. Use device=cpu, and check that TF32 is off."
        )
    return f"The device computes correctly: {found}."


def _survey(link: Simulator) -> list[Row]:
    """For each method, the paper's condition and the Jacobian's answer."""
    s, rows = link.system, []
    for name, rule, fewest, operations in paper_conditions(s):
        K: int | None = fewest
        if name in STRUCTURES:
            judge = partial(_judge, STRUCTURES[name])
            verdict, K = judge(link), smallest_K(judge, link)
        elif name == "BTALS":
            verdict = identify_btals(s, s.K)
            K = smallest_blocks(lambda blocks: identify_btals(s, blocks).identifiable, s.N * s.N // s.Q + s.N)
        else:
            verdict = Verdict(s.K >= fewest, None, f"it has {fewest} unknowns for each pair of antennas")
        paper = {"paper_rule": rule, "paper_K": fewest, "operations": operations}
        rows.append({"receiver": name, **paper, "smallest_K": K, **verdict._asdict()})
    return rows


def _judge(model: str, link: Simulator) -> Verdict:
    return identify(model, link.system, link.told(), link.channel)


def _describe(link: Simulator, design_name: str, rows: list[Row]) -> str:
    s = link.system
    header = ["method", "paper: K ≥", "", "operations", "smallest K that works", f"identifiable at K={s.K}"]
    keys = ("receiver", "paper_rule", "paper_K", "operations", "smallest_K")
    table = [[*(row[key] or "none" for key in keys), "yes" if row["identifiable"] else "no"] for row in rows]
    left, right = kruskal_condition(s)
    lines = [
        f"N={s.N} M_R={s.M_R} M_T={s.M_T} I={s.I} K={s.K} T={s.T} Q={s.Q}, {design_name} design\n",
        aligned([header, *table], left=2) + "\n",
        *(f"{row['receiver']}: {row['reason']}." for row in rows if row["receiver"] in STRUCTURES),
        f"The paper's Kruskal condition, {left} ≥ {right}, {'holds' if left >= right else 'fails'} (no guide).",
        "Identifiable means determined without noise, near the truth. `bdris evaluate` tells how well with noise.",
    ]
    if link.fixed_design.cal_blocks:
        lines.append(f"Calibration: {identify_scales(s, link.fixed_design, link.channel).reason}.")
    elif determines_composite(link.fixed_design, s.Q) and s.Q < s.N:
        lines.append("H and G keep at most one unknown scale for each group, so an estimate can steer as it is.")
    elif link.fixed_design.symmetric or isinstance(link.fixed_design, Scattering):
        lines.append("H and G keep an unknown scale for each element. Calibration blocks leave one for each group.")
    elif s.Q < s.N:
        blocks = smallest_blocks(
            lambda count: identify_scales(s, calibrated(link.fixed_design, s.Q, count), link.channel).identifiable,
            2 * s.N,
        )
        lines.append(f"H and G keep an unknown scale for each element. One for each group takes cal_blocks ≥ {blocks}.")
    return "\n".join(lines)


def _curves(rows: list[Row]) -> list[Row]:
    kinds = {"paper_K": "paper's bound", "smallest_K": "identifiable"}
    return [
        row | {"receiver": f"{row['receiver']}, {kind}", "fewest_blocks": row[column]}
        for row in rows
        for column, kind in kinds.items()
        if row["receiver"] in ("PAKRON", "TUCKER")
    ]
