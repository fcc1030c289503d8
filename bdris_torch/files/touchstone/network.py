"""From the numbers of one point to the scattering matrix at 50 Ω.

Every kind of matrix describes N experiments on the N ports. Column j of V and of I holds the voltages and the
currents of experiment j. So each kind is first turned into (V, I), and the waves at R = 50 Ω then give

    S = (V − R·I)·(V + R·I)⁻¹.

The inverse exists for every passive network, also for one with an open or a short circuit that has no Z or no Y.
"""

import numpy as np

from bdris_torch.errors import BdrisError
from bdris_torch.files.touchstone.header import Header

REFERENCE_OHMS = 50.0
DRIVEN_BY_CURRENT = {"z": [True], "y": [False], "h": [True, False], "g": [False, True]}
"""For each kind of matrix, whether its input at a port is the current. Its output there is then the voltage."""


def stored_matrix(numbers: list[float], header: Header) -> np.ndarray:
    """The complex matrix (N, N) that a point's pairs of numbers spell."""
    first, second = np.array(numbers).reshape(-1, 2).T
    notation = header.in_force.notation
    if notation == "ri":
        entries = first + 1j * second
    elif notation == "ma":
        entries = first * np.exp(1j * np.deg2rad(second))
    else:
        entries = 10 ** (first / 20) * np.exp(1j * np.deg2rad(second))

    N = header.ports
    if header.matrix_format == "full":
        matrix = entries.reshape(N, N)
        if N == 2 and header.two_port_order != "12_21":
            return matrix.T
        return matrix

    if header.matrix_format == "lower":
        rows, columns = np.tril_indices(N)
    else:
        rows, columns = np.triu_indices(N)
    matrix = np.empty((N, N), dtype=np.complex128)
    matrix[rows, columns] = entries
    matrix[columns, rows] = entries
    return matrix


def renormalised(S: np.ndarray, z: np.ndarray, waves: str) -> np.ndarray:
    """The scattering matrix at 50 Ω of one that is referred to the impedances z, (N,).

    The incident wave at a port is a = k·(V + z·I), and the reflected one is b = k·(V − z′·I), with

        traveling waves:  k = 1/√z          z′ = z
        pseudo-waves:     k = √(Re z)/|z|   z′ = z
        power waves:      k = 1/√(Re z)     z′ = conj(z)

    For real z the three agree. Experiment j sends a unit wave into port j, so a is the identity and b is S.
    """
    if not (np.isfinite(z).all() and (z.real > 0).all()):
        raise BdrisError(
            "a port's reference impedance has no positive real part, as that of a mode below cut-off. Export the "
            "data renormalised to 50 Ω."
        )
    if (z == REFERENCE_OHMS).all():
        return S

    z = z[:, None]
    if waves == "power":
        k, z_reflected = 1 / np.sqrt(z.real), z.conj()
    elif waves == "pseudo":
        k, z_reflected = np.sqrt(z.real) / np.abs(z), z
    else:
        k, z_reflected = 1 / np.sqrt(z), z
    incident = np.eye(len(S))
    divisor = k * (z + z_reflected)
    voltages = (z_reflected * incident + z * S) / divisor
    currents = (incident - S) / divisor
    return _scattering(voltages, currents)


def converted(matrix: np.ndarray, parameter: str, ohms: np.ndarray) -> np.ndarray:
    """The scattering matrix at 50 Ω of a matrix of Z, Y, H or G parameters that is normalised to `ohms`, (N,).

    A normalised matrix relates V/√ohms and I·√ohms: it is Z/R or Y·R. One ohm stands for no normalisation.
    """
    if ohms.imag.any() or not (ohms.real > 0).all():
        raise BdrisError(f"its {parameter.upper()} parameters need a real, positive R on the option line. Correct it.")
    by_current = np.array(DRIVEN_BY_CURRENT[parameter])[:, None]
    inputs = np.eye(len(matrix))
    root = np.sqrt(ohms.real)[:, None]
    voltages = np.where(by_current, matrix, inputs) * root
    currents = np.where(by_current, inputs, matrix) / root
    return _scattering(voltages, currents)


def _scattering(voltages: np.ndarray, currents: np.ndarray) -> np.ndarray:
    incident = voltages + REFERENCE_OHMS * currents
    reflected = voltages - REFERENCE_OHMS * currents
    try:
        return np.linalg.solve(incident.T, reflected.T).T
    except np.linalg.LinAlgError:
        raise BdrisError("its network is not passive, and has no S parameters. Check the option line.") from None
