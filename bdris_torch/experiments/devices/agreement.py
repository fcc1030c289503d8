"""Run each path on a device and on the CPU, and report where they differ."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.devices.paths import TRIALS, Path, paths
from bdris_torch.experiments.reporting.tables import aligned

AGREEMENT_DB = {torch.complex64: -70, torch.complex128: -200}
BRANCHING_DB = -35


@dataclass(frozen=True)
class Finding:
    """How one path fared on the device.

    Attributes:
        path: its name.
        trials: how many it was given in one call.
        allowed_db: the largest difference that rounding explains.
        difference_db: 10·log₁₀(‖device − CPU‖² / ‖CPU‖²) of the worst trial that counts. NaN if it did not run.
        error: the first line of what it raised, if it did.
    """

    path: str
    trials: int
    allowed_db: float
    difference_db: float = math.nan
    error: str = ""

    @property
    def agrees(self) -> bool:
        return self.difference_db <= self.allowed_db


def compare_with_cpu(device: torch.device, dtype: torch.dtype) -> list[Finding]:
    """Run every path on `device`, and hold it against double precision on the CPU. No failure stops the others."""
    with warnings.catch_warnings(action="ignore", category=BdrisWarning), torch.no_grad():
        return [_try_path(name, path, device, dtype) for name, path in paths().items()]


def findings_table(findings: list[Finding]) -> str:
    """A line for each path."""
    lines = [["path", "result", "trials", "difference dB", "allowed dB"]]
    errors = []
    for finding in findings:
        result = "agrees" if finding.agrees else "WRONG"
        difference = f"{finding.difference_db:.0f}"
        if finding.error:
            result, difference = "FAILS", ""
            errors.append(f"{finding.path}: {finding.error}")
        lines.append([finding.path, result, f"{finding.trials:,}", difference, f"{finding.allowed_db:.0f}"])
    return "\n".join([aligned(lines, left=2), *errors])


def conclusion(findings: list[Finding], device: torch.device, dtype: torch.dtype) -> str:
    """A sentence that all is well, or else an error that names each path that is not."""
    subject = f"{device} in {str(dtype).removeprefix('torch.')}"
    wrong = [finding.path for finding in findings if not finding.agrees and not finding.error]
    failing = [finding.path for finding in findings if finding.error]
    if not wrong and not failing:
        trials = max(finding.trials for finding in findings)
        return (
            f"The device computes correctly on {len(findings)} paths, with up to {trials:,} trials in a call: "
            f"{subject} agrees with the CPU in complex128."
        )

    sentences = []
    if wrong:
        sentences.append(f"{subject} computes wrongly in: {', '.join(wrong)}. Switch TF32 off if it is on.")
    if failing:
        sentences.append(f"{subject} cannot run: {', '.join(failing)}. Another build of PyTorch may.")
    sound = len(findings) - len(wrong) - len(failing)
    sentences.append(f"It agrees with the CPU on {sound} of the {len(findings)} paths.")
    if device.type != "cpu":
        sentences.append("Only work that needs one of those named calls for device=cpu.")
    raise BdrisError(" ".join(sentences))


def _try_path(name: str, path: Path, device: torch.device, dtype: torch.dtype) -> Finding:
    copies = 1 if device.type == "cpu" else path.copies
    allowed_db = BRANCHING_DB if path.branches else AGREEMENT_DB[dtype]
    finding = Finding(name, TRIALS * copies, allowed_db)

    batch = path.link[0]
    reference = path.run(batch).reshape(TRIALS, -1)
    try:
        trials = torch.arange(TRIALS, device=device).repeat(copies)
        repeated = batch.to(device, dtype).select(trials)  # type: ignore[arg-type]
        # A GPU may report an error only when a result is read, so the copy back belongs in here.
        result = path.run(repeated).to("cpu", reference.dtype)
    except (RuntimeError, TypeError, ValueError) as error:
        first_line = str(error).strip().partition("\n")[0]
        return replace(finding, error=f"{type(error).__name__}: {first_line[:200]}")
    difference_db = _difference_db(result.reshape(copies, TRIALS, -1), reference, path.branches)
    return replace(finding, difference_db=difference_db)


def _difference_db(result: Tensor, reference: Tensor, branches: bool) -> float:
    """The relative error of the worst copy. `result` is (copies, trials, n) and `reference` is (trials, n)."""
    squared_errors = (result - reference).abs().square().sum(-1)
    ratios = (squared_errors / reference.abs().square().sum(-1)).nan_to_num(1)
    share_that_must_agree = 0.75 if branches else 1
    of_each_copy = ratios.quantile(share_that_must_agree, dim=1, interpolation="lower")
    return 10 * math.log10(max(float(of_each_copy.max()), 1e-32))
