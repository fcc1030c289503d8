"""A user's received signal with its design, and the estimate that is written for it."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor

from bdris_torch.errors import BdrisWarning
from bdris_torch.files.arrays import is_mat, to_numpy, write_arrays
from bdris_torch.files.designs import design_in, fresh_symbols_in
from bdris_torch.files.formats.variable import spell
from bdris_torch.files.layout import AS_STORED, Reading, rotate, stored_axes, to_library
from bdris_torch.files.source import Source, open_source, precision, to_tensor
from bdris_torch.system.design import Design, map_stacks

ESTIMATE_VERSION = 3
"""Version 2 allows an axis for the frames in X and what follows from it, and variables beyond `_VERSION_1`. Version 3
allows one for the blocks too, and D and the offsets. An estimate is written in the oldest version that can hold it."""
_PER_SYMBOL = {"X", "symbols", "symbol_indices", "llr"}
_STATUS = {"iterations", "converged", "failed", "residual", "noise_var", "bad_fit", "ill_posed"}
_VERSION_1 = {"H", "G", "modulation"} | _PER_SYMBOL | _STATUS


@dataclass(frozen=True, eq=False)
class Capture:
    """What a receiver needs, in the library's axes and in the precision in which Y was stored.

    Attributes:
        Y: (..., I, K, M_R, T). Trials that are zero or not finite are kept, for the receiver to flag.
        design: shared by the trials, or with Y's leading axes.
        pilots: the known leading rows of X, (rows, M_T).
        noise_var: a scalar or one for each trial. Always float64, as the square of a tiny amplitude needs.
        fresh_blocks: whether the file says that every block carries its own symbols.
    """

    Y: Tensor
    design: Design
    pilots: Tensor | None = None
    noise_var: Tensor | None = None
    fresh_blocks: bool = False


def repeated_part(capture: Capture) -> Capture:
    """The slots that all blocks of a frame repeat. With new symbols in every block, those are the known rows."""
    if not capture.fresh_blocks:
        return capture
    rows = 1 if capture.pilots is None else capture.pilots.shape[-2]
    return replace(capture, Y=capture.Y[..., :rows], fresh_blocks=False)


def read_capture(path: str | Path, reading: Reading = AS_STORED) -> Capture:
    """Read Y, W and either P or Theta.

    Where present, it also reads S or S0, S_cal with cal_blocks, groups, symmetric_form, fresh_symbols, pilots and
    noise_var.
    """
    with open_source(path, reading) as source:
        source.locate("Y")  # First, since the other variables are looked for beside it.
        design = design_in(source)
        stored = source.required("Y", partial(_as_signal, source, design))
        Y = to_tensor(stored, precision(stored))
        if not np.iscomplexobj(stored) and stored.any():
            warnings.warn(
                f"Y in '{path}' is real, but a baseband signal is complex. If its two parts are stored "
                "apart, save them as one complex array.",
                BdrisWarning,
                stacklevel=2,
            )
        trials = tuple(Y.shape[:-4])
        design = _for_trials(source, design, trials).to(Y.dtype)
        pilots, noise_var = _pilots(source, Y.shape[-1], design.M_T), _noise_var(source, trials)
        return Capture(
            Y,
            design,
            None if pilots is None else to_tensor(pilots, precision(stored)),
            None if noise_var is None else to_tensor(noise_var, np.float64),
            fresh_symbols_in(source) == "block",
        )


def write_estimate(path: str | Path, arrays: Mapping[str, object], *, overwrite: bool = False) -> None:
    """Write a receiver's results: as they are to .npz, and in the paper's axes to .mat.

    Args:
        arrays: tensors in the library's axes, and any plain numbers or strings. H, (..., M_R, N), must be
            among them: it tells how many axes count trials. Every other tensor starts with the same axes.
            In a .mat those go last, and the frames just before them, so that G is N×M_T×I. Any blocks come
            before the frames.
    """
    plain = {name: to_numpy(value, name) for name, value in arrays.items()}
    fresh_axes = plain["X"].ndim - plain["H"].ndim if "X" in plain else 0  # none, the frames, or those and the blocks
    version = 1
    if fresh_axes == 2 or plain.keys() & {"D", "offsets"}:
        version = ESTIMATE_VERSION
    elif fresh_axes or plain.keys() - _VERSION_1:
        version = 2
    if is_mat(path):
        trials = plain["H"].shape[:-2]
        if fresh_axes == 2:
            for name in plain.keys() & _PER_SYMBOL:
                plain[name] = np.moveaxis(plain[name], len(trials) + 1, -1)
        for name in plain.keys() & {"G", "D", *(_PER_SYMBOL if fresh_axes else ())}:
            plain[name] = np.moveaxis(plain[name], len(trials), -1)
        for name, values in plain.items():
            if values.shape[: len(trials)] == trials:
                plain[name] = rotate(values, len(trials))
    write_arrays(path, {"format_version": version, **plain}, overwrite=overwrite)


def _as_signal(source: Source, design: Design, stored: np.ndarray) -> np.ndarray:
    axes = stored_axes(source.reading.axes or ("paper" if source.trials_last else "library"), stored.ndim)
    found = f"{source.label('Y')} is {spell(stored.shape)}"
    if math.prod(stored.shape[len(axes) :]) > 1:
        raise source.error(f"{found}, but axes=[{','.join(axes)}] names only {len(axes)} axes. List them all.")
    Y = to_library(stored, axes)
    I, K, M_R, T = Y.shape[-4:]
    if K != design.K:
        raise source.error(
            f"{found}. Read as {spell(axes)} it has K={K} blocks, but the design has {design.K}. "
            f"{_remedy(stored, design, K)}"
        )
    source.require_limits(I=I, M_R=M_R, T=T)
    return Y


def _remedy(stored: np.ndarray, design: Design, K: int) -> str:
    if design.N == design.M_T == K:
        return "If their blocks are columns, pass transpose=[P,W]."
    for convention in ("library", "paper"):
        if to_library(stored, stored_axes(convention, stored.ndim)).shape[-3] == design.K:
            order = spell(stored_axes(convention, stored.ndim))
            return f"If Y is {order}, pass axes={convention}; otherwise list its axes, as in axes=[K,M_R,T,I]."
    return "Check that they belong to this Y, or list its axes in their order, as in axes=[K,M_R,T,I]."


def _for_trials(source: Source, design: Design, trials: tuple[int, ...]) -> Design:
    """The design with each of its parts shared, or one for each of Y's trials, or one for each subcarrier."""

    def arrange(stack: Tensor, name: str, axes: int) -> Tensor:
        leading = stack.shape[:-axes]
        if leading not in (trials, trials[-1:]) and leading.numel() > 1:
            held = f"{source.label(name)} holds {spell(leading)} matrices"
            if name in ("core", "blocks"):
                held = f"{source.label('Theta')} holds {spell(leading)} lists of matrices"
            raise source.error(
                f"{held}, but Y holds {spell(trials or [1])} trial(s). Give one, or one for every trial; the frames "
                "of a trial share it. If Y's axes are in another order, list them, as in axes=[M_R,T,K,trial]."
            )
        return stack if leading in (trials, trials[-1:]) else stack.reshape(stack.shape[-axes:])

    return map_stacks(design, arrange)


def _pilots(source: Source, T: int, M_T: int) -> np.ndarray | None:
    pilots = source.optional("pilots", partial(_as_pilots, source, T, M_T))
    if pilots is not None:
        source.require_finite("pilots", pilots)
    return pilots


def _as_pilots(source: Source, T: int, M_T: int, values: np.ndarray) -> np.ndarray:
    pilots = values[None] if values.shape == (M_T,) else source.matrices("pilots", values)
    rows, columns = pilots.shape[-2:]
    if pilots.size != rows * columns or columns != M_T or rows > T:
        hint = "If it is transposed, pass transpose=[pilots]. " if rows == M_T and columns <= T else ""
        raise source.error(
            f"{source.label('pilots')} is {spell(values.shape)}, but it must be one matrix of the known "
            f"first rows of X: M_T={M_T} columns and at most T={T} rows. {hint}{source.ignoring('pilots')}"
        )
    return pilots.reshape(rows, columns)


def _noise_var(source: Source, trials: tuple[int, ...]) -> np.ndarray | None:
    if (values := source.optional("noise_var", partial(_as_per_trial, source, trials))) is None:
        return None
    if values.imag.any() or (values.real < 0).any():
        raise source.error(
            f"{source.label('noise_var')} is negative or complex. Give the noise power on a linear scale, not in dB."
        )
    if values.ndim == 0:
        source.require_finite("noise_var", values)
    return values.real


def _as_per_trial(source: Source, trials: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    if values.size > 1 and values.squeeze().shape != tuple(count for count in trials if count > 1):
        raise source.error(
            f"{source.label('noise_var')} is {spell(values.shape)}, but Y holds {spell(trials or [1])} "
            "trial(s). Give one number, or one for every trial."
        )
    return values.reshape(trials if values.size > 1 else ())
