"""`bdris check`: whether a setup can be identified, and whether the device computes correctly."""

from functools import partial
from pathlib import Path
from typing import Any

import torch

from bdris_torch.analysis.bound import determines_composite
from bdris_torch.analysis.identifiability import (
    Verdict,
    identify,
    identify_btals,
    identify_scales,
    kruskal_condition,
    paper_conditions,
    smallest_blocks,
)
from bdris_torch.analysis.link_limits import resolvable_offset
from bdris_torch.cli.building.link import build_link
from bdris_torch.cli.config.places import Place, input_files
from bdris_torch.cli.config.settings import Check
from bdris_torch.cli.config.vary import variants
from bdris_torch.experiments.devices.agreement import compare_with_cpu, conclusion, findings_table
from bdris_torch.experiments.evaluation.identifiable import smallest_K
from bdris_torch.experiments.reporting.labels import Row, varied_columns
from bdris_torch.experiments.reporting.tables import aligned, write_csv
from bdris_torch.experiments.runs.folders import claim
from bdris_torch.experiments.unknowns import present_in
from bdris_torch.system.design import Scattering
from bdris_torch.system.designs import calibrated
from bdris_torch.system.offsets import largest_offset
from bdris_torch.system.simulator import Simulator, has_direct_path

STRUCTURES = {"PAKRON": "pakron", "TUCKER": "tucker", "closed form": "closed_form"}
DATA_AIDED = "data-aided"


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
    if folder:
        _save(rows, folder)
        print(f"Results are in {folder}")
    simulators = [link.simulator for _, link in links]
    for device, dtype in dict.fromkeys((torch.device(link.device), link.dtype) for link in simulators):
        _check_device(device, dtype)


def _check_device(device: torch.device, dtype: torch.dtype) -> None:
    """A CPU on which all is well gets one line. Anything else gets a line for each path."""
    findings = compare_with_cpu(device, dtype)
    if device.type != "cpu" or not all(finding.agrees for finding in findings):
        print(findings_table(findings), end="\n\n")
    print(conclusion(findings, device, dtype))


def _save(rows: list[Row], folder: Path) -> None:
    write_csv(folder / "results.csv", rows, first=("receiver",))
    if varied := varied_columns(rows):
        from bdris_torch.experiments.reporting.plots import save_plots

        save_plots(_curves(rows), folder / "plots", ["fewest_blocks"], varied[0])


def _survey(link: Simulator) -> list[Row]:
    """For each method, the paper's condition and the Jacobian's answer."""
    s = link.system
    rows = [_data_aided(link)] if s.fresh_blocks else []
    for name, rule, fewest, operations in paper_conditions(s):
        verdict, K = _answer(name, fewest, link)
        paper = {"paper_rule": rule, "paper_K": fewest, "operations": operations}
        rows.append({"receiver": name, **paper, "smallest_K": K, **verdict._asdict()})
    return rows


def _answer(name: str, papers_K: int, link: Simulator) -> tuple[Verdict, int | None]:
    """Whether the method of this name can be identified on the link, and the smallest K at which it could."""
    s = link.system
    if name in STRUCTURES:
        if s.fresh_blocks:
            return Verdict(False, None, "it needs the same symbols in all blocks of a frame"), None
        judge = partial(_judge, STRUCTURES[name])
        return judge(link), smallest_K(judge, link)

    # The other methods send pilots.
    if present_in(link):
        return Verdict(False, None, "it estimates neither a direct path nor offsets"), None
    if name == "BTALS":
        K = smallest_blocks(lambda blocks: identify_btals(s, blocks).identifiable, s.N * s.N // s.Q + s.N)
        return identify_btals(s, s.K), K
    return Verdict(s.K >= papers_K, None, f"it has {papers_K} unknowns for each pair of antennas"), papers_K


def _data_aided(link: Simulator) -> Row:
    """It starts from TUCKER on the known rows. The paper has no condition for it."""
    judge = partial(_judge, "tucker")
    paper = dict.fromkeys(("paper_rule", "paper_K", "operations"))
    return {"receiver": DATA_AIDED, **paper, "smallest_K": smallest_K(judge, link), **judge(link)._asdict()}


def _judge(model: str, link: Simulator) -> Verdict:
    unknowns: dict[str, Any] = present_in(link)
    return identify(model, link.system, link.told(), link.channel, **unknowns)


def _describe(link: Simulator, design_name: str, rows: list[Row]) -> str:
    s = link.system
    header = ["method", "paper: K ≥", "", "operations", "smallest K that works", f"identifiable at K={s.K}"]
    keys = ("receiver", "paper_rule", "paper_K", "operations", "smallest_K")
    table = []
    for row in rows:
        cells = [row[key] or "none" for key in keys]
        table.append([*cells, "yes" if row["identifiable"] else "no"])
    left, right = kruskal_condition(s)
    users = f" users={s.users}" if s.users > 1 else ""
    lines = [
        f"N={s.N} M_R={s.M_R} M_T={s.M_T} I={s.I} K={s.K} T={s.T} Q={s.Q}{users}, {design_name} design\n",
        aligned([header, *table], left=2) + "\n",
        *(f"{row['receiver']}: {row['reason']}." for row in rows if row["receiver"] in (*STRUCTURES, DATA_AIDED)),
        f"The paper's Kruskal condition, {left} ≥ {right}, {'holds' if left >= right else 'fails'}. It can hold where "
        "recovery fails, so go by the table.",
        "Identifiable means determined without noise, near the truth. `bdris evaluate` tells how well with noise.",
    ]
    return "\n".join(lines + _of_the_link(link) + _open_scales(link))


def _of_the_link(link: Simulator) -> list[str]:
    """A sentence each on the direct path and on the offsets, if the link has them."""
    lines = []
    if has_direct_path(link):
        lines.append("The last two columns are for a receiver that estimates the direct path: receiver.direct=true.")
    if link.offsets is not None:
        limit, reach = resolvable_offset(link.told()), largest_offset(link.offsets)
        lines.append(
            f"With receiver.offsets=true this design resolves offsets of up to ±{limit:.2f} radians a frame. The "
            f"link's reach {reach:g}, which is {'within' if reach <= limit else 'beyond'} that."
        )
    return lines


def _open_scales(link: Simulator) -> list[str]:
    """A sentence on the scales of H and G that the design leaves unknown, unless the surface is diagonal anyway."""
    s, design = link.system, link.fixed_design
    if design.cal_blocks:
        return [f"Calibration: {identify_scales(s, design, link.channel).reason}."]
    if s.Q < s.N and determines_composite(design, s.Q):
        return ["H and G keep at most one unknown scale for each group, so an estimate can steer as it is."]
    if design.symmetric or isinstance(design, Scattering):
        return ["H and G keep an unknown scale for each element. Calibration blocks leave one for each group."]
    if s.Q == s.N:
        return []

    def suffice(blocks: int) -> bool:
        return identify_scales(s, calibrated(design, s.Q, blocks), link.channel).identifiable

    fewest = smallest_blocks(suffice, 2 * s.N)
    return [f"H and G keep an unknown scale for each element. One for each group takes cal_blocks ≥ {fewest}."]


def _curves(rows: list[Row]) -> list[Row]:
    """The rows of the figure: the paper's bound on K beside the smallest K that works."""
    curves = []
    for row in rows:
        name = row["receiver"]
        if name in ("PAKRON", "TUCKER"):
            curves.append(row | {"receiver": f"{name}, paper's bound", "fewest_blocks": row["paper_K"]})
        if name in ("PAKRON", "TUCKER", DATA_AIDED):
            curves.append(row | {"receiver": f"{name}, identifiable", "fewest_blocks": row["smallest_K"]})
    return curves
