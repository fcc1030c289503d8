"""A surface's coupling and amplitude law in a file: as arrays, or as the Touchstone file of its antenna array."""

import re
from pathlib import Path

import numpy as np
import torch

from bdris_torch.errors import BdrisError, require_number
from bdris_torch.files.arrays import read_arrays, write_arrays
from bdris_torch.files.formats.variable import spell
from bdris_torch.files.layout import AS_STORED
from bdris_torch.files.source import open_source, to_tensor
from bdris_torch.system.hardware import Hardware

VERSION = 2
REFERENCE_OHMS = 50.0
NAMES = ("coupling_matrix", "amplitude_loss")


def read_hardware(path: str | Path, frequency: float | None = None) -> Hardware:
    """The hardware in a file that `bdris calibrate` wrote, in a model, or in a Touchstone file.

    A Touchstone file (.s16p for 16 elements, or .ts) holds the scattering parameters of the antenna array, with
    port n at element n. They are referred to 50 Ω and taken as the coupling matrix. This needs scikit-rf, which
    the extra `touchstone` installs.

    Args:
        path: a .npz or .mat file with `coupling_matrix` or `amplitude_loss`, or a Touchstone file.
        frequency: the carrier in Hz, for a Touchstone file that holds several. Values between two points of the
            file are interpolated linearly.
    """
    if re.fullmatch(r"\.(s\d+p|ts)", Path(path).suffix.lower()):
        return _checked(path, _touchstone(Path(path), frequency), 0.0)
    if frequency is not None:
        raise BdrisError(f"frequency picks a point of a Touchstone file, and '{path}' is none. Leave it out.")
    if (hardware := stored_hardware(path)) is None:
        raise BdrisError(
            f"'{path}' holds neither coupling_matrix nor amplitude_loss. Give a file written by `bdris calibrate`, "
            "or a Touchstone file."
        )
    return hardware


def stored_hardware(path: str | Path) -> Hardware | None:
    """The hardware in a file of arrays, such as a model; None if it holds none."""
    with open_source(path, AS_STORED):  # refuses a later version
        arrays = read_arrays(path, NAMES)
    if not arrays:
        return None
    loss = arrays.get("amplitude_loss", np.zeros(()))
    if loss.size != 1 or loss.dtype.kind not in "iuf":
        raise BdrisError(f"In '{path}', amplitude_loss is not one real number. Save it as a number from 0 to 1.")
    return _checked(path, arrays.get("coupling_matrix"), float(loss.item()))


def hardware_arrays(hardware: Hardware | None) -> dict[str, object]:
    """The variables that hold `hardware`, beside a design or alone."""
    if hardware is None:
        return {}
    coupling = {} if hardware.coupling is None else {"coupling_matrix": hardware.coupling}
    return {"format_version": VERSION, "amplitude_loss": hardware.amplitude_loss, **coupling}


def write_hardware(path: str | Path, hardware: Hardware, *, overwrite: bool = False) -> None:
    """Write as .npz or .mat."""
    write_arrays(path, hardware_arrays(hardware), overwrite=overwrite)


def _checked(path: str | Path, C: np.ndarray | None, loss: float) -> Hardware:
    if C is None:
        return Hardware(None, loss)
    if C.ndim != 2 or C.shape[0] != C.shape[1] or not C.size or C.dtype.kind not in "iufc" or not np.isfinite(C).all():
        raise BdrisError(f"In '{path}', the coupling matrix is {spell(C.shape)}; give one finite N×N matrix.")
    coupling = to_tensor(C, np.complex128)
    if (norm := float(torch.linalg.matrix_norm(coupling, 2))) >= 1:
        raise BdrisError(
            f"In '{path}', the coupling matrix has norm {norm:.3g}, but that of a passive array that radiates is "
            "below 1. Give scattering parameters on a linear scale, not impedances and not dB."
        )
    return Hardware(coupling, loss)


def _touchstone(path: Path, frequency: float | None) -> np.ndarray:
    try:
        import skrf
    except ImportError as error:
        raise BdrisError("Reading a Touchstone file needs scikit-rf: pip install scikit-rf.") from error
    network = skrf.Network()
    try:
        network.read_touchstone(str(path))  # skrf.Network(path) would first try to unpickle the file
        network.renormalize(REFERENCE_OHMS)
        points, values = network.f, network.s
        span = f"{points[0]:g} to {points[-1]:g} Hz"
    except Exception as error:  # The parser reports damage with many unrelated types.
        raise BdrisError(
            f"Cannot read '{path}' as a Touchstone file ({error}). Check the path and the file."
        ) from error
    if frequency is None:
        if len(points) > 1:
            raise BdrisError(f"'{path}' holds {len(points)} points from {span}. Give the carrier as frequency, in Hz.")
        return values[0]
    require_number(f"frequency, in Hz, for '{path}',", frequency, points[0] * (1 - 1e-9), points[-1] * (1 + 1e-9))
    below, share = divmod(np.interp(frequency, points, np.arange(len(points))), 1)
    return (1 - share) * values[int(below)] + share * values[min(int(below) + 1, len(points) - 1)]
