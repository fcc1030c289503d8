"""A surface's coupling and amplitude law in a file: as arrays, or as the Touchstone file of its antenna array."""

import warnings
from pathlib import Path

import numpy as np
import torch

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.files.arrays import read_arrays, write_arrays
from bdris_torch.files.formats.variable import spell
from bdris_torch.files.layout import AS_STORED
from bdris_torch.files.source import open_source, to_tensor
from bdris_torch.files.touchstone import is_touchstone, read_touchstone
from bdris_torch.system.hardware import Hardware

VERSION = 2
NAMES = ("coupling_matrix", "amplitude_loss")
ROUNDED_NORM = 1.001
"""A passive array has a norm of at most one. Printed digits can lift a nearly lossless one to this."""
MEASURED_NORM = 1.01
"""The errors of a measurement or of a field solver can lift it to this, which deserves a warning."""


def read_hardware(path: str | Path, frequency: float | None = None) -> Hardware:
    """The hardware in a file that `bdris calibrate` wrote, in a model, or in a Touchstone file.

    A Touchstone file (.s16p for 16 elements, or .ts) holds the S, Y or Z parameters of the antenna array, with
    port n at element n. The coupling matrix is the array's scattering matrix at 50 Ω. These variants are read:

    - Versions 1 and 2, with full or triangular matrices. Noise data are skipped, and mixed-mode data are refused.
    - The parameters S, Y, Z, H and G, written as RI, MA or DB. Version 1 holds Z/R and Y·R, and version 2 holds
      ohms and siemens.
    - Text in UTF-8, UTF-16 or a legacy code page. Decimal commas are refused.
    - Up to 256 MiB, 2,048 ports, 2¹⁸ frequencies, and 2²³ lines of 2²⁵ characters.

    The reference impedances are those in the `! Port Impedance` comments of HFSS and scikit-rf. Without such comments
    they come from `[Reference]`, or else from R on the option line.

    At a complex impedance the definition of the waves matters. If a comment of scikit-rf names it, that one is used.
    Otherwise they are traveling waves, as in HFSS, or power waves for a complex R. If your tool uses others, export
    the data renormalised to 50 Ω.

    Args:
        path: a .npz or .mat file with `coupling_matrix` or `amplitude_loss`, or a Touchstone file.
        frequency: the carrier in Hz, for a Touchstone file that holds several. Values between two points of the
            file are interpolated linearly.
    """
    if is_touchstone(Path(path)):
        return _checked(path, read_touchstone(Path(path), frequency), 0.0)
    if frequency is not None:
        raise BdrisError(
            f"frequency picks a point of a Touchstone file, but '{path}' is not named as one. Leave it out, or "
            "rename the file so that it ends in .s16p for 16 ports."
        )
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
    norm = float(torch.linalg.matrix_norm(coupling, 2))
    if norm > MEASURED_NORM:
        raise BdrisError(
            f"In '{path}', the coupling matrix has norm {norm:.4g}, but that of a passive array is at most 1. Give "
            "scattering parameters on a linear scale. In a Touchstone file, check that the option line describes "
            "the numbers."
        )
    if norm > ROUNDED_NORM:
        warnings.warn(
            f"In '{path}', the coupling matrix has norm {norm:.4g}, a little above the 1 of a lossless array. It is "
            "used as it is. Check the calibration, or export it with passivity enforced.",
            BdrisWarning,
            stacklevel=3,
        )
    return Hardware(coupling, loss)
