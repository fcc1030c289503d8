"""`bdris calibrate`: learn a surface's coupling from captures."""

import warnings
from pathlib import Path

import torch
from torch import Tensor

from bdris_torch.cli.building.device import device_of
from bdris_torch.cli.config.places import Place, input_files
from bdris_torch.cli.config.settings import Calibrate
from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.hardware import learn_hardware
from bdris_torch.fidelity.inputs import flat, trials_of
from bdris_torch.files.arrays import is_mat
from bdris_torch.files.atomic import check_writable
from bdris_torch.files.captures import read_capture, repeated_part
from bdris_torch.files.hardware import write_hardware
from bdris_torch.files.layout import Reading
from bdris_torch.files.models import read_model, save
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.system.hardware import Hardware

HELD_OUT = 4
"""One capture in so many is kept back to test the coupling."""
SWEEPS = 30


def calibrate(s: Calibrate, _: Place) -> None:
    if s.input is None or s.output is None:
        raise BdrisError("Give both files, as in: bdris calibrate input=captures.mat output=hardware.mat")
    if is_mat(s.output) and s.model:
        raise BdrisError(f"With model= the output is a model, so '{s.output}' must end in .npz.")
    check_writable(s.output, overwrite=s.overwrite, inputs=[Path(s.input), *input_files(s.plain())])
    model = read_model(s.model) if s.model else None
    capture = repeated_part(read_capture(s.input, Reading(s.axes, s.names, s.angles, s.transpose)))
    if model and model.design.N != capture.design.N:
        raise BdrisError(f"The model is for N={model.design.N} elements, but the captures have {capture.design.N}.")
    Y = capture.Y.reshape(-1, *capture.Y.shape[-4:]).to(device_of(s.device))
    design = flat(capture.design.to(Y), capture.Y.shape[:-4])
    if len(Y) < HELD_OUT:
        raise BdrisError(f"'{s.input}' holds {len(Y)} capture(s). Give dozens, as the trials of one Y.")

    def learned(trials: Tensor) -> Hardware:
        captures = Y[trials], trials_of(design, trials), capture.pilots
        return learn_hardware(
            *captures, amplitude_loss=s.amplitude_loss, steps=s.steps, direct=s.direct, offsets=s.offsets
        )

    def residual_db(hardware: Hardware, trials: Tensor) -> float:
        receiver = Tucker(layers=SWEEPS, direct=s.direct, offsets=s.offsets)
        fit = receiver(Y[trials], hardware.apply(trials_of(design, trials)), capture.pilots)
        return float(10 * fit.residual[~fit.failed].median().log10())

    unseen = torch.arange(len(Y), device=Y.device) % HELD_OUT == HELD_OUT - 1
    before, after = (residual_db(hardware, unseen) for hardware in (Hardware(), learned(~unseen)))
    hardware = learned(torch.ones_like(unseen))
    if model:
        save(s.output, model.receiver, model.design, hardware=hardware, overwrite=s.overwrite)
    else:
        write_hardware(s.output, hardware, overwrite=s.overwrite)
    strength = float(torch.linalg.matrix_norm(hardware.coupling_for(design.S), 2))
    and_loss = f" and an amplitude loss of {hardware.amplitude_loss:.3f}" if s.amplitude_loss else ""
    print(
        f"On {int(unseen.sum())} captures kept back, what the others taught takes the median residual from "
        f"{before:.1f} dB of the energy to {after:.1f} dB.\n"
        f"From all {len(Y)}: a coupling of norm {strength:.3f}"
        f"{and_loss}. Wrote {s.output}"
    )
    if not after < before:
        message = "The coupling does not improve the fit of the captures kept back, so it may be noise. Do without it."
        warnings.warn(message, BdrisWarning, stacklevel=2)
