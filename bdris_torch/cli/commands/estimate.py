"""`bdris estimate`: run a receiver on a capture."""

import math
import warnings
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from bdris_torch.analysis.diagnostics import diagnose, diagnose_symbols
from bdris_torch.analysis.identifiability import Verdict, identify
from bdris_torch.analysis.misfit import beyond_range, fits_badly, has_swapped_axes, ill_posed, loose_scales
from bdris_torch.analysis.soft import llr
from bdris_torch.cli.building.device import device_of
from bdris_torch.cli.building.link import PRECISIONS, hardware_of
from bdris_torch.cli.config import settings
from bdris_torch.cli.config.places import Place, input_files
from bdris_torch.errors import BdrisError, BdrisWarning, MisfitWarning, NoiseVarianceWarning, choose
from bdris_torch.experiments.evaluation.identifiable import after_the_rank_test, more_blocks, refuse
from bdris_torch.experiments.evaluation.semi_blind import needs_no_rank_test
from bdris_torch.experiments.names import build_receiver
from bdris_torch.experiments.remedies import simplest_fit
from bdris_torch.experiments.settings import given
from bdris_torch.experiments.unknowns import WORDS, estimated_by
from bdris_torch.fidelity.inputs import sizes_of
from bdris_torch.files.arrays import is_mat
from bdris_torch.files.atomic import check_writable
from bdris_torch.files.captures import Capture, read_capture, write_estimate
from bdris_torch.files.layout import Reading
from bdris_torch.files.models import read_model, require_alphabet
from bdris_torch.receivers.base import Receiver
from bdris_torch.receivers.block_boundary import block_symbol_sizes
from bdris_torch.receivers.estimate import Detected, Estimate
from bdris_torch.receivers.names import depth, is_data_aided, narrowband_of, offered_by, receivers, structure
from bdris_torch.receivers.wideband import Wideband
from bdris_torch.system.design import Design, Scattering
from bdris_torch.system.dimensions import System
from bdris_torch.system.simulator import Simulator
from bdris_torch.system.symbols import Constellation

HINTS = {
    MisfitWarning: " The settings transpose=[P], angles= and axes= say how the file is read.",
    NoiseVarianceWarning: " The setting names.noise_var=null does that.",
}
"""What this command adds to the library's warnings of these classes."""
LINK = ("D", "offsets")


@torch.no_grad()
def estimate(s: settings.Estimate, _: Place) -> None:
    source, target = s.input, s.output
    if source is None or target is None:
        raise BdrisError("Give both files, as in: bdris estimate input=capture.mat output=estimate.mat")
    is_mat(target)
    check_writable(target, overwrite=s.overwrite, inputs=[source, *input_files(s.plain())])
    device = device_of(s.device)
    capture = read_capture(source, Reading(s.axes, s.names, s.angles, s.transpose))
    precision = choose("precision", s.precision, PRECISIONS) if s.precision else capture.Y.dtype
    Y = capture.Y.to(device, precision)
    receiver, modulation = _receiver(s, capture)
    if hardware := hardware_of(s.hardware, s.carrier_hz, s.model):
        capture = replace(capture, design=hardware.apply(capture.design))
    alphabet = Constellation(modulation)
    system = _sizes(receiver, Y, capture)
    _require_identifiable(receiver, system, capture, s.force)
    if s.llr and structure(receiver) != "tucker":
        raise BdrisError("Likelihood ratios hold for a least-squares fit only. Use tucker, hybrid or gauss_newton.")

    with after_the_rank_test():
        result: Estimate = receiver.to(device)(Y, capture.design, capture.pilots, capture.noise_var)
    if result.failed.all():
        raise BdrisError(f"Every trial in '{source}' is all zero, not finite, or broke down. Check Y, P and W.")
    result, rows = _judged(result, Y, capture, system), system.pilot_rows
    arrays: dict[str, Any] = {field.name: getattr(result, field.name) for field in fields(Estimate)}
    arrays |= {name: value for name in LINK if (value := getattr(result, name)) is not None}
    arrays |= _decisions(result, alphabet, rows) | {"modulation": modulation}
    if s.llr:
        ratios = llr(result, capture.design, modulation, pilot_rows=rows)
        arrays["llr"] = nn.functional.pad(ratios, (0, 0, 0, 0, rows, 0))
    write_estimate(target, arrays, overwrite=s.overwrite)
    converges = depth(receiver) is None
    if isinstance(receiver, Wideband):
        _report_band(result)
    _report(capture, result, system, converges=converges)
    carrying, of_those = _without_unused(result, Y) if isinstance(receiver, Wideband) else (result, Y)
    for doubt in diagnose(carrying, of_those, system, noise_given=capture.noise_var is not None, converges=converges):
        remedy = _tried_remedy(replace(capture, Y=Y), result, s) if isinstance(doubt, MisfitWarning) else None
        _warn(remedy or str(doubt) + HINTS.get(type(doubt), ""))
    if not system.fresh_blocks:  # whose detector has marked a wrong alphabet as a bad fit
        for warning in diagnose_symbols(result, capture.design, system, modulation):
            _warn(str(warning))
    if s.llr and not (result.converged | result.failed).all():
        _warn("Likelihood ratios assume a converged fit. Those of the trials that did not converge may be too sure.")
    print(f"Symbols were decided as {modulation}; pass modulation= for another alphabet. Wrote {target}")


def _receiver(s: settings.Estimate, capture: Capture) -> tuple[nn.Module, str]:
    design, options = capture.design, given(s.receiver)
    name = options.pop("name", None)
    if s.model is None:
        modulation = s.modulation or System.modulation
        factory = choose("receiver", name, receivers())
        offered = offered_by(System(modulation=modulation, fresh_symbols="block" if capture.fresh_blocks else False))
        return build_receiver(name, factory, options, offered, seed=0).eval(), modulation
    if name != "tucker" or options:
        raise BdrisError("A model brings its own receiver; drop model= or the receiver options.")
    model = read_model(s.model)
    trained, modulation = model.design.to(design.W), model.config["system"].get("modulation", System.modulation)
    general = isinstance(trained, Scattering) or isinstance(design, Scattering)
    pairs = (trained.scattering, design.scattering) if general else (trained.P, design.P), (trained.W, design.W)
    if not all(a.shape == b.shape[-a.ndim :] and torch.allclose(a, b, atol=1e-3) for a, b in pairs):
        _warn("The capture's P and W are not those that the model was trained with. The capture's are used.")
    if getattr(narrowband_of(model.receiver), "priors", None) and _lacks_S(design) and not _lacks_S(trained):
        _warn(
            "The model was trained with a static matrix S, but the capture has none, so its priors would take H·S for "
            "H. Unless the surface has no such matrix, save S with the capture."
        )
    require_alphabet(model.receiver, s.modulation or modulation)
    return model.receiver, s.modulation or modulation


def _sizes(receiver: nn.Module, Y: Tensor, capture: Capture) -> System:
    """The signal has new symbols in every block if the file says so, or if the receiver is for such a signal."""
    s = sizes_of(Y, capture.design, capture.pilots, **estimated_by(receiver))
    if not (capture.fresh_blocks or is_data_aided(receiver)):
        return s
    inner = narrowband_of(receiver)
    if isinstance(inner, Receiver) and not is_data_aided(inner):
        raise BdrisError(
            f"The capture has new symbols in every block, which {type(inner).__name__} cannot fit. Pass "
            f"receiver.{'name' if inner is receiver else 'around'}=data_aided, and the modulation."
        )
    if capture.design.fresh_symbols:
        raise BdrisError("The capture says that all blocks of a frame carry the same symbols. Use tucker.")
    return block_symbol_sizes(capture.design, s)


def _require_identifiable(receiver: nn.Module, system: System, capture: Capture, force: bool) -> None:
    if needs_no_rank_test(receiver):
        return
    design, pilots = capture.design, capture.pilots
    system, model = replace(system, K=design.K - design.cal_blocks), structure(receiver)

    def judge(system: System, design: Design) -> Verdict:
        return identify(model, system, design, None, pilots, **estimated_by(receiver))

    verdict = judge(system, design)
    if not verdict.identifiable:
        link = Simulator(system, design, batch_size=1)
        remedy = more_blocks(lambda other: judge(other.system, other.fixed_design), link)
        refuse(
            f"This capture (K={system.K}) cannot be identified by {type(receiver).__name__}",
            verdict,
            remedy,
            force,
        )


def _judged(result: Estimate, Y: Tensor, capture: Capture, s: System) -> Estimate:
    """With all its flags, which a plugin may have left out. Unlike a receiver, this tests every trial's bound."""
    bad = fits_badly(Y, result, s, capture.noise_var) if result.bad_fit is None else result.bad_fit
    design, nothing = capture.design, torch.zeros_like(result.failed)
    result = replace(result, rescued=nothing if result.rescued is None else result.rescued)
    if s.fresh_blocks:  # which have no bound at unknown symbols
        return replace(result, bad_fit=bad, ill_posed=nothing if result.ill_posed is None else result.ill_posed)
    return replace(
        result,
        bad_fit=bad | has_swapped_axes(Y, result, s),
        ill_posed=ill_posed(result, design, s) | loose_scales(result, design, s) | beyond_range(result, design, s),
    )


def _tried_remedy(capture: Capture, result: Estimate, s: settings.Estimate) -> str | None:
    """If a direct path or offsets mend a bad fit, the warning that names the settings for them."""
    assert result.bad_fit is not None
    attempt = None if capture.fresh_blocks or isinstance(result, Detected) else simplest_fit(capture, result.bad_fit)
    in_use = {"direct": result.D is not None, "offsets": result.offsets is not None}
    if attempt is None or all(in_use[option] for option in attempt.options):
        return None
    keys = " ".join(f"receiver.{option}=true" for option in attempt.options)
    if s.model is not None:
        keys += " in place of model=, or train a model with that"
    elif s.receiver["name"] not in ("tucker", "gauss_newton", "wideband"):
        keys = f"receiver.name=tucker {keys}"
    return (
        f"The model fits {int(result.bad_fit.sum())} of {result.bad_fit.numel()} trial(s) badly, and `bad_fit` marks "
        f"them. Some were fitted again with {' and '.join(WORDS[option] for option in attempt.options)}, and then they "
        f"fit, with a residual of {10 * math.log10(max(attempt.residual, 1e-30)):.1f} dB. Pass {keys}."
    )


def _decisions(result: Estimate, alphabet: Constellation, rows: int) -> dict[str, Tensor]:
    """Known rows stay as given. They, and all of a failed trial, have the index −1."""
    labels = alphabet.decide(result.X)
    failed = result.failed.view(*result.failed.shape, *[1] * (labels.ndim - result.failed.ndim))
    undecided = failed | (torch.arange(labels.shape[-2], device=labels.device) < rows)[:, None]
    symbols = torch.where(undecided, result.X, alphabet.points(result.X)[labels])
    return {"symbols": symbols, "symbol_indices": torch.where(undecided, -1, labels)}


def _without_unused(result: Estimate, Y: Tensor) -> tuple[Estimate, Tensor]:
    """Each subcarrier as a trial, but for the unused ones of a band that has others."""
    kept = ~result.failed | result.failed.all(-1, keepdim=True)
    return type(result)(**{name: values[kept] for name, values in vars(result).items()}), Y[kept]


def _report_band(result: Estimate) -> None:
    F, unused = result.failed.shape[-1], int(result.failed.sum())
    print(f"Joined {F} subcarriers in each of {result.failed.numel() // F} band(s). Below, each counts as a trial.")
    if unused:
        print(f"{unused} subcarrier(s) carry no signal, and `failed` marks them.")


def _report(capture: Capture, result: Estimate, s: System, *, converges: bool) -> None:
    trials, good = result.failed.numel(), ~result.failed.cpu()
    residual = result.residual.cpu()
    status = f"{int(result.converged.sum())} converged" if converges else "fixed depth"
    print(
        f"{trials} trial(s) with N={s.N}, M_R={s.M_R}, M_T={s.M_T}, I={s.I}, K={s.K}, T={s.T}: "
        f"{status}, median residual {_db(residual[good].median())} of the energy."
    )
    if result.offsets is not None:
        medians = (result.offsets.cpu()[good] * s.K * s.T).median(0).values.tolist()
        print(f"Median offsets of the streams, in radians a frame: {', '.join(f'{x:.3f}' for x in medians)}.")
    if capture.pilots is None:
        print("The capture holds no pilots, so the first row of X was taken to be all ones.")
    if capture.design.groups == s.N and _lacks_S(capture.design):
        print("S is absent or the identity. If the surface has a static matrix, the H written is H·S.")


def _lacks_S(design: Design) -> bool:
    return torch.equal(design.S, torch.eye(design.N).to(design.S))


def _db(ratio: Tensor) -> str:
    return f"{float(10 * ratio.log10()):.1f} dB"


def _warn(message: str) -> None:
    warnings.warn(message, BdrisWarning, stacklevel=2)
