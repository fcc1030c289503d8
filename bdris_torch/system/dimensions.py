"""The sizes of a link, and the limits on them."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from bdris_torch.errors import BdrisError, require_count, require_number

LIMITS = {"N": 8192, "M_R": 4096, "M_T": 256, "I": 65536, "K": 65536, "T": 1 << 20}
MOST_SUBCARRIERS = 65536
MAX_ENTRIES = 1 << 28
"""The most complex numbers that one array of one trial may hold: 2 GiB in single precision."""


@dataclass(frozen=True, kw_only=True)
class System:
    """Sizes in the paper's symbols; the defaults are the paper's setup.

    Attributes:
        N: elements of the surface.
        M_R, M_T: receive and transmit antennas. M_T counts those of all users together.
        I: frames. G changes from one to the next; H does not.
        K: blocks in a frame, each with its own row of P and of W.
        T: symbol slots in a block.
        Q: groups. 1 is a fully connected surface and N a single-connected (diagonal) one.
        modulation: "bpsk", "qpsk", or an order and a family, as in "64psk" and "16qam". "qpsk-3gpp" and
            "16qam-3gpp" have 3GPP's bit labels.
        pilot_rows: leading rows of X that the receiver knows.
        fresh_symbols: by default all blocks of all frames carry the same X. With True each frame carries its own,
            and with "block" each block does. Each X has the known rows.
        users: transmitters with independent channels and oscillators. They share the M_T antennas equally and in
            order, so the first user has the first columns of G and of X.
        subcarriers: their number F. It gives the signal, the channels and the symbols an axis after that of the trials.
            All other sizes, and the counts below, are those of one subcarrier.
        spacing_hz: the distance between two subcarriers.
    """

    N: int = 16
    M_R: int = 4
    M_T: int = 2
    I: int = 2
    K: int = 32
    T: int = 4
    Q: int = 4
    modulation: str = "64psk"
    pilot_rows: int = 1
    fresh_symbols: bool | Literal["block"] = False
    users: int = 1
    subcarriers: int | None = None
    spacing_hz: float | None = None

    def __post_init__(self) -> None:
        for name, limit in LIMITS.items():
            require_count(name, getattr(self, name), high=limit)
        require_count("Q", self.Q)
        require_count("pilot_rows", self.pilot_rows, high=self.T)
        if self.fresh_symbols not in (False, True, "block"):
            raise BdrisError(
                f"fresh_symbols is {self.fresh_symbols!r}; give true or false for new symbols in each frame, "
                "or block for new symbols in each block."
            )
        require_count("users", self.users)
        if self.M_T % self.users:
            raise BdrisError(
                f"M_T={self.M_T} antennas do not split equally among {self.users} users. M_T counts the antennas of "
                f"all users together, so give M_T={self.users} for one antenna each, or a multiple of that."
            )
        self._check_band()
        if self.N % self.Q:
            divisors = [q for q in range(1, self.N + 1) if self.N % q == 0]
            raise BdrisError(f"N={self.N} elements do not split into Q={self.Q} groups; take Q from {divisors}.")
        if self.entries > MAX_ENTRIES:
            raise BdrisError(
                f"One trial of this size needs an array of {self.entries:.2g} complex numbers, and the limit "
                f"is {MAX_ENTRIES:.2g}. Reduce N, K, T, I or the number of antennas."
            )

    def _check_band(self) -> None:
        if self.subcarriers is None:
            if self.spacing_hz is not None:
                raise BdrisError("spacing_hz is given, but the system has no subcarriers. Give subcarriers too.")
            return
        require_count("subcarriers", self.subcarriers, high=MOST_SUBCARRIERS)
        if self.spacing_hz is None:
            raise BdrisError("Subcarriers need their spacing. Give it in hertz, as in spacing_hz=120e3.")
        require_number("spacing_hz", self.spacing_hz, 1, 1e12)

    @property
    def narrowband(self) -> "System":
        """The system of one subcarrier."""
        return self if self.subcarriers is None else replace(self, subcarriers=None, spacing_hz=None)

    @property
    def frequencies(self) -> Tensor:
        """Each subcarrier's offset from the carrier in hertz, (F,). Number F // 2 lies on the carrier, as in Sionna."""
        F = self.subcarriers or 1
        return (torch.arange(F, dtype=torch.float64) - F // 2) * (self.spacing_hz or 0)

    @property
    def entries(self) -> int:
        """Complex numbers in the largest array that one trial needs: Y, Ψ, ΨᴴΨ or their correlation."""
        columns, rows = self.M_T * self.N, self.I * self.M_R * self.T
        return max(max(self.K, columns) * max(rows, columns), math.prod(shape_of_X(self)))

    @property
    def antennas_per_user(self) -> int:
        """Transmit antennas of one user."""
        return self.M_T // self.users

    @property
    def fresh_frames(self) -> bool:
        """Whether each frame has its own X, which its blocks repeat. A design's `fresh_symbols` says the same."""
        return bool(self.fresh_symbols) and not self.fresh_blocks

    @property
    def fresh_blocks(self) -> bool:
        """Whether each block of each frame has its own X."""
        return self.fresh_symbols == "block"

    @property
    def streams(self) -> int:
        """Columns of symbols in one trial: M_T for each X that it sends."""
        if not self.fresh_symbols:
            return self.M_T
        return math.prod(shape_of_X(self)) // self.T

    @property
    def scales(self) -> int:
        """How many scales of H and G no data reveal under the paper's design."""
        return self.N

    @property
    def data_symbols(self) -> int:
        """Unknown symbols in one trial."""
        return (self.T - self.pilot_rows) * self.streams

    @property
    def unknowns(self) -> int:
        """Complex numbers in H, G and X, less the pilots and the scales that no data reveal."""
        return channel_unknowns(self) + self.data_symbols

    @property
    def fewest_blocks(self) -> int:
        """The K below which there are fewer equations than unknowns. Necessary, and usually sufficient.

        A block holds only M_R·M_T independent numbers however long it is, so T counts up to M_T. With fresh
        symbols in each block it is the count for the known rows alone, from which a receiver has to start.
        """
        slots = min(self.pilot_rows if self.fresh_blocks else self.T, self.M_T)
        symbols = max(0, slots - self.pilot_rows) * self.streams
        others = self.unknowns - self.data_symbols
        return -(-(others + symbols) // (self.I * self.M_R * slots))


def channel_unknowns(s: System) -> int:
    """Complex numbers in H and G, less the scales that no data reveal."""
    return s.N * (s.M_R + s.I * s.M_T) - s.scales


def shape_of_X(s: System) -> tuple[int, ...]:
    """The shape of one trial's X: (T, M_T), (I, T, M_T) or (I, K, T, M_T)."""
    if s.fresh_blocks:
        return s.I, s.K, s.T, s.M_T
    if s.fresh_frames:
        return s.I, s.T, s.M_T
    return s.T, s.M_T


def band_shape(s: System) -> tuple[int, ...]:
    """The axis that subcarriers add: (F,), or nothing."""
    return () if s.subcarriers is None else (s.subcarriers,)


def samples(s: System) -> int:
    """Complex numbers in one trial's Y."""
    return s.I * s.K * s.M_R * s.T


def surplus(s: System) -> int:
    """Equations beyond the unknowns. A least-squares fit leaves one noise variance of residual for each."""
    return max(1, samples(s) - s.unknowns)


def require_matrices_within_limits(name: str, value: object, *, axes: int) -> None:
    """Refuse an array that describes too large a surface, from its shape alone and so before it is copied.

    Its last axis counts the elements, and its last `axes` axes belong to one trial.
    """
    shape = tuple(getattr(value, "shape", ()))
    if len(shape) < axes:
        return
    if shape[-1] > LIMITS["N"]:
        raise BdrisError(
            f"{name} is {shape}, so the surface has N={shape[-1]} elements, and the limit is {LIMITS['N']}. "
            "Check the order of the axes, or use a smaller surface."
        )
    if math.prod(shape[-axes:]) > MAX_ENTRIES:
        raise BdrisError(f"{name} is {shape}, past the limit of {MAX_ENTRIES:.2g} entries a trial. Reduce N or K.")


def require_sizes(s: System, complaint: str, **sizes: int) -> None:
    """Refuse a link whose sizes are not these. The `complaint` is as in "The bank does not fit"."""
    if any(getattr(s, name) != size for name, size in sizes.items()):
        own = ", ".join(f"{name}={getattr(s, name)}" for name in sizes)
        wanted = " ".join(f"system.{name}={size}" for name, size in sizes.items())
        raise BdrisError(f"{complaint} {own}. Set {wanted}.")
