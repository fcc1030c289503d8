"""Designs in files: P, W and the static scattering matrices, or a matrix for each block."""

from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from bdris_torch.errors import BdrisError
from bdris_torch.files.arrays import is_mat, to_numpy, write_arrays
from bdris_torch.files.formats.variable import spell
from bdris_torch.files.layout import AS_STORED, Reading, rotate
from bdris_torch.files.source import Source, open_source, precision, to_tensor
from bdris_torch.shapes import can_broadcast
from bdris_torch.system.circuits import cayley, is_lossless_reciprocal, susceptance_of
from bdris_torch.system.design import Design, Scattering, amended
from bdris_torch.system.structure import block_diagonal, diagonal_blocks, has_groups, is_invertible

VERSION = 2
"""Version 2 added `Theta`, `groups`, `parts`, `susceptance`, `symmetric_form` and `fresh_symbols`. A design that
needs none of them is still written as version 1, which the first release reads."""


def read_design(path: str | Path, reading: Reading = AS_STORED) -> Design:
    """The design in a design file, a capture or a saved model, in the precision of its P."""
    with open_source(path, reading) as source:
        return design_in(source)


def write_design(path: str | Path, design: Design, *, overwrite: bool = False) -> None:
    """Write a design as .npz (any trials first) or as .mat (any trials last)."""
    write_arrays(path, design_arrays(design, matlab=is_mat(path)), overwrite=overwrite)


def design_arrays(design: Design, *, matlab: bool = False) -> dict[str, object]:
    """The variables that hold a design, with the `format_version` that they need."""
    added: dict[str, object] = {"symmetric_form": 1} if design.symmetric else {}
    added |= {"fresh_symbols": 1} if design.fresh_symbols else {}
    stacks, arrays = {"W": (design.W, 2)}, dict[str, object](S=design.S)
    if isinstance(design, Scattering):
        stacks["Theta"] = design.scattering, 3
        added |= {"groups": design.groups, "parts": design.parts}
    else:
        stacks["P"] = design.P, 2
    if design.S_cal is not None:
        arrays |= {"S_cal": design.S_cal, "cal_blocks": design.cal_blocks}
    if (B := _circuit(design)) is not None:
        stacks["susceptance"] = B, 3
    for name, (tensor, axes) in stacks.items():
        values = to_numpy(tensor, name)
        if matlab:
            values = rotate(np.moveaxis(values, -3, -1) if axes == 3 else values, values.ndim - axes)
        arrays[name] = values
    return {"format_version": VERSION if added else 1, **arrays, **added}


@torch.no_grad()
def _circuit(design: Design) -> Tensor | None:
    """The susceptances that realise a reciprocal design, exactly zero where the circuit has no connection."""
    if not (isinstance(design, Scattering) or design.symmetric):
        return None
    Theta = design.scattering
    if isinstance(design, Scattering) and _realises(design.susceptance, Theta):
        return design.susceptance
    if not is_lossless_reciprocal(Theta):
        return None
    groups = next(q for q in range(design.N, 0, -1) if has_groups(Theta.abs().flatten(0, -3).amax(0), q))
    return block_diagonal(susceptance_of(diagonal_blocks(Theta.cpu().to(torch.complex128), groups)))


def _realises(B: Tensor | None, Theta: Tensor) -> bool:
    return B is not None and B.shape == Theta.shape and bool((cayley(B) - Theta).abs().max() < 1e-4)


def design_in(source: Source) -> Design:
    """The design of an open file. One that holds both P and Theta is read by its P, unless Theta is named."""
    named = (source.reading.names or {}).get("Theta")
    if named or (not source.holds("P") and source.holds("Theta")):
        return _any_matrices(source)
    P, W = _stack(source, "P", columns="N"), _stack(source, "W", columns="M_T")
    _require_agreement(source, P, W)
    K, N = P.shape[-2:]
    source.require_limits(N=N, M_T=W.shape[-1])
    dtype = precision(P)
    S, S_cal = _static(source, N), _square(source, "S_cal", N)
    return Design(
        to_tensor(_coefficients(source, P), dtype),
        to_tensor(W, dtype),
        None if S is None else to_tensor(S, dtype),
        S_cal=None if S_cal is None else to_tensor(S_cal, dtype),
        cal_blocks=_cal_blocks(source, K, calibrated=S_cal is not None),
        symmetric=_flag(source, "symmetric_form"),
        fresh_symbols=fresh_symbols_in(source) is True,
    )


def _any_matrices(source: Source) -> Design:
    Theta, W = source.required("Theta", partial(_as_blocks, source, "Theta")), _stack(source, "W", columns="M_T")
    (K, N), dtype = Theta.shape[-3:-1], precision(Theta)
    if W.shape[-2] != K:
        hint = "If W's blocks are columns, pass transpose=[W]." if W.shape[-1] == K else "Save both from the same run."
        raise source.error(f"{source.label('Theta')} holds {K} matrices, but W has {W.shape[-2]} rows. {hint}")
    if source.reading.angles:
        raise source.error(f"the design is {source.label('Theta')}, which holds no angles. Omit angles=.")
    if Theta.size == K * N * N:
        source.require_finite("Theta", Theta)
    S, groups = _static(source, N), source.count("groups") or None
    symmetric, fresh = _flag(source, "symmetric_form"), fresh_symbols_in(source) is True
    static = None if S is None else to_tensor(S, dtype)
    try:
        design = Design.from_scattering(
            to_tensor(Theta, dtype), to_tensor(W, dtype), groups, S=static, symmetric=symmetric, fresh_symbols=fresh
        )
    except BdrisError as error:
        raise source.error(str(error)) from error
    if isinstance(design, Scattering) and (parts := source.count("parts")):
        if parts % design.scales or N % parts:
            raise source.error(
                f"parts is {parts}, but it must divide N and split the groups evenly. {source.ignoring('parts')}"
            )
        design = amended(design, parts=parts)
    stored = source.optional("susceptance", partial(_as_blocks, source, "susceptance"))
    if stored is None or not isinstance(design, Scattering):
        return design
    B = to_tensor(stored.real, np.float64)
    return amended(design, susceptance=B.to(design.W.real)) if _realises(B, design.scattering) else design


def _as_blocks(source: Source, name: str, values: np.ndarray) -> np.ndarray:
    """A square matrix for each block, as (..., K, N, N)."""
    stack = source.matrices(name, values)
    if stack.ndim < 3 or stack.shape[-2] != stack.shape[-1]:
        expected, other = ("N×N×K", "library") if source.trials_last else ("(K, N, N)", "paper")
        raise source.error(
            f"{source.label(name)} is {spell(values.shape)}, but it must be {expected}, a square matrix for each "
            f"block. If the blocks are at the other end, pass axes={other}. If it holds phases, pass names.P=NAME."
        )
    stack = np.moveaxis(stack, 0, -3) if source.trials_last else stack
    source.require_limits(K=stack.shape[-3], N=stack.shape[-1])
    return stack


def fresh_symbols_in(source: Source) -> bool | Literal["block"]:
    """The variable `fresh_symbols` as `System` has it. The number 2 stands for "block", in formats without words."""
    value = source.word("fresh_symbols") or source.count("fresh_symbols")
    if value in (2, "block"):
        return "block"
    if value not in (0, 1):
        raise source.error(
            f"fresh_symbols is {value!r}; save it as true or false, or as 2 for new symbols in every block. "
            f"{source.ignoring('fresh_symbols')}"
        )
    return bool(value)


def _flag(source: Source, name: str) -> bool:
    if (value := source.count(name)) not in (0, 1):
        raise source.error(f"{name} is {value}; save it as true or false. {source.ignoring(name)}")
    return bool(value)


def _stack(source: Source, name: str, columns: str) -> np.ndarray:
    """P or W. A matrix that all trials share must be finite; one trial's own can only spoil that trial."""

    def arrange(values: np.ndarray) -> np.ndarray:
        stack = source.matrices(name, values)
        # Either side may yet turn out to be K, if the matrix is transposed.
        source.require_limits(K=max(stack.shape[-2:]), **{columns: min(stack.shape[-2:])})
        return stack

    values = source.required(name, arrange)
    if values.size == values.shape[-2] * values.shape[-1]:
        source.require_finite(name, values)
    return values


def _require_agreement(source: Source, P: np.ndarray, W: np.ndarray) -> None:
    other = "library" if source.trials_last else "paper"
    sizes = f"{source.label('P')} reads as {spell(P.shape)} and {source.label('W')} as {spell(W.shape)}"
    if P.shape[-2] != W.shape[-2]:
        flips = [("P", -1, -2), ("W", -2, -1), ("PW", -1, -1)]
        fits = [set(names) for names, p, w in flips if P.shape[p] == W.shape[w]]
        remedies = [f"transpose=[{','.join(sorted(fit ^ set(source.reading.transpose)))}]" for fit in fits]
        remedies += [f"axes={other}"] if max(P.ndim, W.ndim) > 2 else []
        remedy = f"The sizes suggest {' or '.join(remedies)}." if remedies else "Save both from the same run."
        raise source.error(f"{sizes}, but both need one row for each of the K blocks. {remedy}")
    if not can_broadcast(P.shape[:-2], W.shape[:-2]):
        raise source.error(f"{sizes}: their trials differ. Give each one matrix, or one for every trial.")


def _coefficients(source: Source, P: np.ndarray) -> np.ndarray:
    """P as the numbers that multiply the signal."""
    angles, finite = source.reading.angles, P[np.isfinite(P)]
    real = not finite.imag.any()
    if angles:
        if not real:
            raise source.error(f"{source.label('P')} is complex, so it holds no angles. Omit angles={angles}.")
        with np.errstate(invalid="ignore"):
            return np.exp(1j * P.real.astype(np.float64) * (np.pi / 180 if angles == "degrees" else 1))
    if real and angles is None and not source.versioned and not np.allclose(np.abs(finite), 1):
        raise source.error(
            f"{source.label('P')} is real, from {finite.real.min():.4g} to {finite.real.max():.4g}, and "
            "could hold angles or coefficients. Pass angles=radians or angles=degrees to use exp(j·P), or "
            "angles=false to use it as it is."
        )
    return P


def _static(source: Source, N: int) -> np.ndarray | None:
    """S, from itself or from one group's S0."""
    S, S0 = _square(source, "S", N), _square(source, "S0", N)
    name, matrix = ("S", S) if S0 is None else ("S0", S0)
    if matrix is not None and not is_invertible(to_tensor(matrix, precision(matrix))):
        raise source.error(
            f"{source.label(name)} is singular, so H cannot be recovered from H·S. Give the surface's static "
            f"scattering matrix. {source.ignoring(name)}"
        )
    if S0 is None:
        return S
    repeated = np.kron(np.eye(N // len(S0)), S0)
    if S is not None and np.abs(S - repeated).max() > 1e-5 * np.abs(repeated).max():
        raise source.error(
            "S is not S0 repeated along the diagonal. Pass names.S0=null to use S, or names.S=null to use S0."
        )
    return repeated if S is None else S


def _square(source: Source, name: str, N: int) -> np.ndarray | None:
    matrix = source.optional(name, partial(_as_square, source, name, N))
    if matrix is not None:
        source.require_finite(name, matrix)
    return matrix


def _as_square(source: Source, name: str, N: int, values: np.ndarray) -> np.ndarray:
    matrix = source.matrices(name, values)
    size = matrix.shape[-1]
    one_group = matrix.size == size * size == matrix.shape[-2] ** 2 and N % size == 0
    if not one_group or (size != N and name != "S0"):
        expected = "one square matrix whose size divides N" if name == "S0" else f"one {N}×{N} matrix"
        hint = "If it is one group's matrix, name it S0 or pass names.S0=S. " if one_group and name == "S" else ""
        raise source.error(
            f"{source.label(name)} is {spell(values.shape)}, but the surface has N={N} elements, so it must be "
            f"{expected}. {hint}{source.ignoring(name)}"
        )
    return matrix.reshape(size, size)


def _cal_blocks(source: Source, K: int, calibrated: bool) -> int:
    count = source.count("cal_blocks")
    if count not in range(K):
        raise source.error(f"cal_blocks is {count}, but there are K={K} blocks. Give a number from 0 to {K - 1}.")
    if calibrated != bool(count):
        raise source.error("S_cal and cal_blocks describe the calibration blocks together. Save both or neither.")
    return count
