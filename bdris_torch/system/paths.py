"""Channels as lists of paths, whose delays make them differ from subcarrier to subcarrier."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, conj, is_real, phasor
from bdris_torch.errors import BdrisError, require_count, require_number
from bdris_torch.modes import readable
from bdris_torch.system.dimensions import System
from bdris_torch.system.randomness import Random
from bdris_torch.system.users import Channel

ECHOES = 24
"""The paths that stand in for rich scattering. 3GPP's channel models have about as many."""
DELAY_SPREAD_S = 50e-9
"""That of the built-in models by default. It is typical of a street."""
LONGEST_DELAY_S = 1.0


@dataclass(frozen=True, eq=False)
class Paths:
    """Channels with delays. At an offset f from the carrier, the matrix is Σ gain·e^(−2πj·f·delay).

    Give a `Bank` one for H and one for G. `channel_from_paths` makes them from angles, and `from_sionna` from Sionna's.

    Attributes:
        gains: the matrix of each path, (..., rows, columns, paths). A link with fewer paths has gains of zero for the
            rest, whose delays are ignored.
        delays: in seconds, (..., paths).
    """

    gains: Tensor
    delays: Tensor

    def __post_init__(self) -> None:
        gains, delays = as_complex(self.gains, "gains"), as_complex(self.delays, "delays").real.double()
        if gains.ndim < 3 or delays.shape != (*gains.shape[:-3], gains.shape[-1]) or not is_real(self.delays):
            raise BdrisError(
                f"The gains are {tuple(gains.shape)} and the delays {tuple(delays.shape)}. Give gains as "
                "(..., rows, columns, paths), and one real delay for each path of each link, (..., paths)."
            )
        delays = delays.to(gains.device).where(gains.bool().any((-3, -2)), 0)
        if readable(delays) and not (delays.abs() < LONGEST_DELAY_S).all():
            raise BdrisError("A delay is a second or more, or is not finite. Give the delays in seconds, not in ns.")
        vars(self).update(gains=gains, delays=delays)

    @staticmethod
    def from_sionna(a: Any, tau: Any, *, rx_panel: int = 1, tx_panel: int = 1) -> "Paths":
        """The paths of a channel impulse response of Sionna, with one link for each receiver and transmitter.

        It takes what a channel model such as `CDL` or `UMi` returns, and what the ray tracer's `paths.cir()` returns,
        at the first time step. The links come out in one stack, with the transmitters counted fastest. Each matrix has
        the receiver's antennas in its rows, so make the surface the receiver for G, and the transmitter for H.

        By default `cir()` moves each link's first path to zero delay. That suits users whose timing is aligned, and
        `normalize_delays=False` keeps the true delays. Its unused paths have a delay of −1, and are left out.

        Args:
            a: the gains, ([batch,] receivers, their antennas, transmitters, their antennas, paths, time steps).
            tau: the delays in seconds, ([batch,] receivers, transmitters, paths).
            rx_panel: the rows of the receiver's panel, if it is a planar array of one polarisation. Sionna numbers a
                panel down its columns, and this package by rows from the bottom, so its elements are renumbered.
            tx_panel: likewise for the transmitter.
        """
        if isinstance(a, tuple | list) and len(a) == 2:  # the ray tracer's own arrays are a real and an imaginary part
            a = torch.complex(as_complex(_as_array(a[0]), "a").real, as_complex(_as_array(a[1]), "a").real)
        gains, delays = as_complex(a, "a"), as_complex(_as_array(tau), "tau").real
        if gains.ndim not in (6, 7):
            raise BdrisError(
                f"a is {tuple(gains.shape)}; give it as Sionna does: ([batch,] receivers, their antennas, "
                "transmitters, their antennas, paths, time steps)."
            )
        gains = gains[..., 0]
        if delays.shape == gains.shape:
            raise BdrisError(
                "tau has a delay for each pair of antennas, but a path has one delay here. Trace the paths with "
                "synthetic_array=True, which is the ray tracer's default."
            )
        gains = gains.movedim(-4, -3)
        if delays.shape != (*gains.shape[:-3], gains.shape[-1]):
            raise BdrisError(
                f"tau is {tuple(delays.shape)}, but for this a it must be {(*gains.shape[:-3], gains.shape[-1])}. "
                "Give both from the same call, with a first."
            )
        gains, delays = gains.flatten(0, -4), delays.flatten(0, -2).to(gains.device)
        gains = _by_rows(_by_rows(gains, 1, rx_panel, "rx_panel"), 2, tx_panel, "tx_panel")
        is_used = delays >= 0
        return Paths(gains.where(is_used[:, None, None], 0), delays.where(is_used, 0))

    def response(self, frequencies: Tensor) -> Tensor:
        """The matrices at F offsets from the carrier, in hertz, (..., F, rows, columns)."""
        return _response(self.gains, self.delays, torch.as_tensor(frequencies, dtype=torch.float64).to(self.delays))

    def __getitem__(self, links: Any) -> "Paths":
        """Some links of a stack."""
        chosen = object.__new__(Paths)
        vars(chosen).update(gains=self.gains[links], delays=self.delays[links])
        if chosen.delays.ndim == 0:
            raise BdrisError("An index chooses among the links of a stack. For single paths, index gains and delays.")
        return chosen


def mean_power(paths: Paths, system: System) -> Tensor:
    """That of an entry of a stack of links, over the system's subcarriers. It needs no response, which may be long.

    Two paths that lie x / spacing apart add with the mean of e^(−2πj·k·x) over the subcarriers k, a Dirichlet kernel.
    """
    assert system.subcarriers is not None
    assert system.spacing_hz is not None
    F, gains = system.subcarriers, paths.gains.flatten(1, 2)
    x = (paths.delays.unsqueeze(2) - paths.delays.unsqueeze(1)) * system.spacing_hz
    x = x - x.round()
    centre = (F - 1) / 2 - F // 2
    kernel = phasor(-2 * math.pi * centre * x) * (torch.sinc(F * x) / torch.sinc(x))
    return (gains.mT @ conj(gains) * kernel).real.sum() / gains[..., 0].numel()


def with_delays(
    model: Channel, paths: int, spread_s: float, system: System, trials: int, random: Random
) -> tuple[Tensor, Tensor]:
    """H (trials, F, M_R, N) and G (trials, F, I, N, M_T) from a narrowband model, which is drawn for each path."""
    H, G = model(system.narrowband, trials * paths, random)
    H = echoes(H.unflatten(0, (trials, paths)), spread_s, system, random.stream("delays of H"))
    G = echoes(G.unflatten(0, (trials, paths)), spread_s, system, random.stream("delays of G"))
    return H, G


def echoes(gains: Tensor, spread_s: float, system: System, random: Random) -> Tensor:
    """The response, (trials, F, ...), of equally strong paths with the gains (trials, paths, ...) and random delays.

    The delays are exponentially distributed, so two subcarriers Δf apart have the correlation 1 / (1 + 2πj·Δf·spread).
    """
    trials, paths, *shape = gains.shape
    delays = -spread_s * (-random.uniform(trials, paths).double()).log1p()
    columns = gains.flatten(2).mT.unsqueeze(2)
    response = _response(columns, delays, system.frequencies.to(delays.device))
    return response.reshape(trials, -1, *shape) / math.sqrt(paths)


def require_delay_spread(spread_s: float) -> None:
    require_number("delay_spread_s, in seconds,", spread_s, 0, 1e-2)


def _response(gains: Tensor, delays: Tensor, frequencies: Tensor) -> Tensor:
    """The cycles are counted in double precision."""
    cycles = frequencies.reshape(-1, 1) * delays.unsqueeze(-2)
    waves = phasor(-2 * math.pi * cycles.frac().to(gains.real.dtype))
    return (waves @ gains.flatten(-3, -2).mT).unflatten(-1, gains.shape[-3:-1])


def _by_rows(gains: Tensor, axis: int, rows: int, name: str) -> Tensor:
    """Renumber a panel whose elements are counted down each column, by rows from the bottom."""
    require_count(name, rows)
    if gains.shape[axis] % rows:
        raise BdrisError(f"{name} is {rows}, but that array's {gains.shape[axis]} antennas do not fill so many rows.")
    return gains.unflatten(axis, (-1, rows)).flip(axis + 1).transpose(axis, axis + 1).flatten(axis, axis + 1)


def _as_array(values: Any) -> Any:
    """Dr.Jit's arrays give their values through a method."""
    if isinstance(values, Tensor) or not hasattr(values, "numpy"):
        return values
    return values.numpy()
