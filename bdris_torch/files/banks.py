"""Channel banks: a user's measured or ray-traced H and G."""

from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor

from bdris_torch.errors import BdrisError
from bdris_torch.files.formats.variable import spell
from bdris_torch.files.layout import AS_STORED, Reading
from bdris_torch.files.source import Source, open_source, precision, to_tensor
from bdris_torch.system.paths import Paths


def read_bank(path: str | Path, reading: Reading = AS_STORED) -> tuple[Tensor, Tensor] | tuple[Paths, Paths]:
    """H, (count, M_R, N), and G, (count, N, M_T), unscaled. The two counts may differ.

    They are in single precision if both were stored so, and in double precision otherwise.

    A file with H_gains, H_delays, G_gains and G_delays in their place gives two `Paths`.
    """
    if not isinstance(reading.axes, str | None):
        raise BdrisError("channel.axes cannot be a list; give library (matrices counted first) or paper (last).")
    with open_source(path, reading, prefix="channel.") as source:
        if source.holds("H_gains"):
            return _read_paths(source, "H"), _read_paths(source, "G")
        H, G = (source.required(name, partial(_as_stack, source, name)) for name in "HG")
        if H.shape[2] != G.shape[1]:
            other, end = ("library", "first") if source.trials_last else ("paper", "last")
            raise source.error(
                f"{source.label('H')} reads as {len(H)} of {spell(H.shape[1:])} and {source.label('G')} as "
                f"{len(G)} of {spell(G.shape[1:])}, but they must be M_R×N and N×M_T with the same N. If the "
                f"{end} axis counts the matrices, pass channel.axes={other}. If H or G is transposed, "
                "save it again in this shape."
            )
        source.require_limits(M_R=H.shape[1], M_T=G.shape[2])
        _require_usable(source, "H", H)
        _require_usable(source, "G", G)
        dtype = np.result_type(precision(H), precision(G)).type
        return to_tensor(H, dtype), to_tensor(G, dtype)


def _read_paths(source: Source, name: str) -> Paths:
    """The gains (count, rows, columns, paths) and the delays (count, paths) of H or of G."""
    gains = source.required(f"{name}_gains", partial(_as_gains, source, f"{name}_gains"))
    delays = source.required(f"{name}_delays", partial(_as_delays, source, f"{name}_delays", gains.shape))
    source.require_finite(f"{name}_gains", gains)
    try:
        if np.iscomplexobj(delays):
            raise BdrisError("They are complex. Save the delays in seconds.")
        return Paths(to_tensor(gains, precision(gains)), to_tensor(delays, np.float64))
    except BdrisError as error:
        raise source.error(f"{source.label(f'{name}_delays')} cannot be used. {error}") from error


def _as_gains(source: Source, name: str, values: np.ndarray) -> np.ndarray:
    """MATLAB's order has the links last, and drops trailing axes of length one."""
    if source.trials_last and values.ndim <= 4:
        values = np.moveaxis(values.reshape(values.shape + (1,) * (4 - values.ndim)), 3, 0)
    if values.ndim not in (3, 4):
        raise source.error(
            f"{source.label(name)} is {spell(values.shape)}. Save it as links × rows × columns × paths, or with the "
            "links last in a MATLAB file."
        )
    source.require_limits(N=max(values.shape[-3:-1]))
    return values.reshape(-1, *values.shape[-3:])


def _as_delays(source: Source, name: str, gains: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    links, paths = gains[0], gains[-1]
    expected = (paths, links) if source.trials_last else (links, paths)
    is_one_list = 1 in expected and values.size == links * paths
    if values.shape != expected and not is_one_list:
        raise source.error(
            f"{source.label(name)} is {spell(values.shape)}, but the gains read as {links} link(s) of {paths} path(s), "
            f"so it must be {spell(expected)}. Check the order of the axes (channel.axes=)."
        )
    values = values.reshape(expected)
    return values.T if source.trials_last else values


def _as_stack(source: Source, name: str, values: np.ndarray) -> np.ndarray:
    stack = source.matrices(name, values)
    if sum(count > 1 for count in stack.shape[:-2]) > 1:
        raise source.error(
            f"{source.label(name)} is {spell(values.shape)}, but a bank holds a plain stack of matrices. "
            "Reshape it to three axes."
        )
    source.require_limits(N=max(stack.shape[-2:]))
    return stack.reshape(-1, *stack.shape[-2:])


def _require_usable(source: Source, name: str, stack: np.ndarray) -> None:
    faults = {"NaN or infinity": ~np.isfinite(stack).all(axis=(1, 2)), "only zeros": ~stack.any(axis=(1, 2))}
    for fault, affected in faults.items():
        if affected.any():
            raise source.error(
                f"{affected.sum()} of the {len(stack)} matrices of {source.label(name)} hold {fault}; the "
                f"first is number {affected.argmax() + 1}, counting from 1. Remove them from the bank."
            )
