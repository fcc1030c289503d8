"""The one dataset that evaluation and training both draw from."""

import math
import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from bdris_torch.algebra import as_complex, energy
from bdris_torch.errors import BdrisError, require_count, require_number, unknown
from bdris_torch.system.bank import Bank
from bdris_torch.system.batch import Batch as Batch
from bdris_torch.system.channels import Channel, Geometric, Rayleigh, Rician, warn_of_wrong_power
from bdris_torch.system.design import Design, Scattering, amended
from bdris_torch.system.designs import CIRCUITS, calibrated, is_registered, known_symbols, make_design
from bdris_torch.system.dimensions import MAX_ENTRIES, System, band_shape, require_sizes, shape_of_X
from bdris_torch.system.direct_link import (
    DirectLink,
    draw_direct_path,
    noise_gain_of,
    require_removable,
    with_direct_signal,
)
from bdris_torch.system.hardware import Hardware
from bdris_torch.system.impairments import Impairments
from bdris_torch.system.motion import require_motion
from bdris_torch.system.offsets import FrequencyOffsets, draw_offsets, require_one_for_each_user
from bdris_torch.system.randomness import Random
from bdris_torch.system.signal import Transmission, links
from bdris_torch.system.subcarriers import of_subcarrier, on_each_subcarrier, require_design_of_band
from bdris_torch.system.symbols import Constellation
from bdris_torch.system.users import checked_draw, independent_users, numbers, of_streams


@dataclass(frozen=True, eq=False)
class Simulator(Dataset[Batch]):
    """A dataset of batches; `simulator[index]` depends on nothing but the fields and the index.

    Channels, symbols and noise have separate random streams, so simulators that differ in design or SNR give
    the same channels and symbols. Each item is a whole batch, so load it with
    `DataLoader(simulator, batch_size=None)`.

    Attributes:
        design: a `Design`, or a name that `make_design` knows. "random" draws P anew for each trial. With
            subcarriers, a design whose last leading axis is F gives each of them its own matrices.
        snr_db: one value, or (lowest, highest) to draw each trial's. The noise variance is N·M_T / SNR.
        noise: "fixed", or "per_trial" to put each trial's own signal power in the place of N·M_T.
        S0, cal_blocks: the static matrix of a named design, and calibration blocks to append to the design.
        impairments: how the surface departs from the design, unknown to the receiver.
        hardware: what the receiver is told of that; each batch's design is then `hardware.apply(design)`. Unless
            `impairments` has a coupling or an amplitude loss of its own, the surface really is as told.
        direct_link: a path that bypasses the surface. The SNR counts only the signal that the surface reflects.
        offsets: the users' frequency offsets.
        user_gains_db: a gain for each of `system.users`, which scales its columns of the true G and D. The noise stays
            as it is, so `snr_db` is the SNR that gains of 0 dB would give.
        stream_gains_db: likewise a gain for each of the M_T antennas, on its column of G alone. It makes no users:
            under `Geometric` or `Rician` the antennas of one user share their paths, whatever their gains.
        batches: the length of the dataset. It is endless by default.
        split: names an independent set of trials under the same seed, such as "train" or "test".
    """

    system: System = field(default_factory=System)
    design: Design | str = "random"
    channel: Channel = field(default_factory=Rayleigh)
    _: KW_ONLY
    snr_db: float | tuple[float, float] = 10.0
    noise: str = "fixed"
    S0: str = "dft"
    cal_blocks: int = 0
    impairments: Impairments = field(default_factory=Impairments)
    hardware: Hardware | None = None
    direct_link: DirectLink | None = None
    offsets: FrequencyOffsets | None = None
    user_gains_db: Sequence[float] | None = None
    stream_gains_db: Sequence[float] | None = None
    batch_size: int = 250
    batches: int | None = None
    seed: int = 0
    split: str = "test"
    dtype: torch.dtype = torch.complex64
    device: torch.device | str = "cpu"

    def __post_init__(self) -> None:
        require_count("seed", self.seed, low=0)
        require_count("cal_blocks", self.cal_blocks, low=0)
        require_count("batch_size", self.batch_size, high=max(1, 4 * MAX_ENTRIES // self.entries))
        if self.noise not in ("fixed", "per_trial"):
            raise unknown("noise convention", self.noise, ("fixed", "per_trial"))
        if not callable(self.channel):
            raise BdrisError(
                f"channel is a {type(self.channel).__name__}; give a channel model, such as bdris_torch.Rician(). "
                "For your own matrices, give bdris_torch.Bank(H, G)."
            )
        if not isinstance(self.hardware, Hardware | None):
            raise BdrisError(f"hardware is {self.hardware!r}; give a bdris_torch.Hardware, as impairments.hardware(N).")
        if not self.dtype.is_complex:
            raise BdrisError(f"dtype is {self.dtype}; give torch.complex64 or torch.complex128.")
        if self.batches is not None:
            require_count("batches", self.batches)
        if not isinstance(self.direct_link, DirectLink | None):
            raise BdrisError(f"direct_link is {self.direct_link!r}; give a bdris_torch.DirectLink.")
        if not isinstance(self.offsets, FrequencyOffsets | None):
            raise BdrisError(f"offsets is {self.offsets!r}; give bdris_torch.FrequencyOffsets(largest=3), say.")
        if self.direct_link is not None:
            require_removable(self.direct_link, self.system)
        if self.offsets is not None:
            require_one_for_each_user(self.offsets, self.system)
        vars(self).update(
            stream_gains_db=_gains(self.stream_gains_db, "stream", "M_T", self.system.M_T),
            user_gains_db=_gains(self.user_gains_db, "user", "users", self.system.users),
        )
        _snr_range(self.snr_db)
        Constellation(self.system.modulation)

    @property
    def entries(self) -> int:
        """Complex numbers in the largest array that one trial needs."""
        s = self.system
        entries = max(s.entries, s.I * s.K * s.N * self._entries_per_element()) * (s.subcarriers or 1)
        if entries > MAX_ENTRIES:
            raise BdrisError(
                f"With this surface one trial needs an array of {entries:.2g} complex numbers, and the "
                f"limit is {MAX_ENTRIES:.2g}. Reduce N, K, I or the subcarriers."
            )
        return entries

    def _entries_per_element(self) -> int:
        """How many numbers the surface needs for each element in each block of each frame."""
        s, impairments, design = self.system, self.impairments, self.design
        if is_registered(design):  # whose name does not tell its form
            design = self.fixed_design
        if isinstance(design, Design):
            any_matrix, symmetric = isinstance(design, Scattering), design.symmetric
        else:
            any_matrix, symmetric = str(design) in CIRCUITS, str(design).startswith("symmetric")

        if impairments.leakage or impairments.coupling or self.hardware:
            return s.N  # a whole matrix is formed for each block
        if impairments and (any_matrix or symmetric):
            return s.N
        if impairments or any_matrix:
            return max(s.M_R, s.M_T)  # only its product with H or G
        return 0

    @property
    def fixed_design(self) -> Design:
        """The design of all trials; for "random", the one draw that "random_fixed" would use.

        It is what the surface is set to, before any `hardware`.
        """
        learning = isinstance(self.design, Design) and self.design.requires_grad
        return self._prepared() if learning else self._kept_design

    @cached_property
    def _kept_design(self) -> Design:
        with torch.inference_mode(False):  # a later batch may record gradients
            return self._prepared()

    def _prepared(self) -> Design:
        system, design = self.system, self.design
        if isinstance(design, str):
            design = make_design(design, system, S0=self.S0, seed=self.seed)
        # A calibrated symmetric design is a list of matrices, and does not say which of them were added.
        holds_them = isinstance(design, Scattering) and design.K == system.K + self.cal_blocks
        added = self.cal_blocks if holds_them else design.cal_blocks
        require_sizes(system, "The design does not fit", K=design.K - added, N=design.N, M_T=design.M_T)
        if design.fresh_symbols and not system.fresh_frames:
            raise BdrisError("The design is for fresh symbols in each frame. Set system.fresh_symbols=true.")
        if self.cal_blocks and self.cal_blocks != added:
            design = calibrated(design, system.Q, self.cal_blocks)
        return self._placed(design)

    def _placed(self, design: Design) -> Design:
        return amended(design.to(self.device, self.dtype), fresh_symbols=self.system.fresh_frames)

    @cached_property
    def _true_hardware(self) -> Hardware:
        own = self.impairments
        if self.hardware and not (own.coupling or own.amplitude_loss):
            return self.hardware
        with torch.inference_mode(False):  # a later batch may record gradients
            hardware = own.hardware(self.system.N)
            C = hardware.coupling
            return Hardware(None if C is None else C.to(self.device, self.dtype), hardware.amplitude_loss)

    def random(self, index: int) -> Random:
        """The random stream of a batch."""
        return Random(self.seed, self.split, index, dtype=self.dtype, device=self.device)

    def __len__(self) -> int:
        return self.batches or sys.maxsize

    def __getitem__(self, index: int) -> Batch:
        if self.batches and index >= self.batches:
            raise IndexError(f"The simulator has {self.batches} batches, so there is no batch {index}.")
        return self.draw(index)

    def draw(
        self,
        index: int = 0,
        design: Design | None = None,
        snr_db: float | tuple[float, float] | None = None,
        *,
        bits: Tensor | None = None,
        symbols: Tensor | None = None,
        frame: int = 0,
    ) -> Batch:
        """Batch number `index`. Its channels and its noise are the same whatever the other arguments are.

        Args:
            index: which batch.
            design: another design. Gradients flow to it.
            snr_db: another SNR.
            bits: zeros and ones to send, (batch_size, T − pilot_rows, M_T, bits of a symbol), which is the shape
                that `llr` returns, or the same flattened to (batch_size, count). With fresh symbols the axis of
                the I frames follows the first, and with fresh symbols in each block the axis of the K blocks
                follows that. That of the subcarriers comes before both.
            symbols: complex numbers to send as they are, shaped like `bits` without its last axis. The SNR
                assumes that they have unit mean power. Gradients flow to them.
            frame: the number of the first of the I frames, for a channel with a Doppler shift. The same trials go on
                with new symbols and noise, so frame=I continues the batch of frame=0.
        """
        require_count("index", index, low=0)
        system, trials, random = self.system, self.batch_size, self.random(index)
        require_count("frame", frame, low=0, high=10**9)
        if frame:
            require_motion(self.channel)
            random = random.at_frame(frame)
        design = self._design(random) if design is None else self._placed(design)
        require_design_of_band(design, system, trials)
        H, G = self._channels(random)
        pilots = known_symbols(system).to(self.device, self.dtype)
        data = self._data(design.K, random, pilots, bits, symbols)
        X = torch.cat([pilots.expand(*data.shape[:-2], -1, -1), data], dim=-2)
        sent = Transmission(X, self._offsets(design.K, random))
        Y = sent.through(self._links(H, G, design, random), design.W)

        lowest, highest = _snr_range(self.snr_db if snr_db is None else snr_db)
        snr = 10 ** ((lowest + (highest - lowest) * random.stream("snr").uniform(trials)) / 10)
        signal_power = system.N * system.M_T if self.noise == "fixed" else energy(Y, Y.ndim - 1) / Y[0].numel()
        noise_var = on_each_subcarrier(signal_power / snr, system)
        Y = Y + _deviation(noise_var) * random.passing("noise").normal(*Y.shape)
        batch = Batch(Y, self.told(design), pilots, noise_var, H, G, X, offsets=sent.offsets)
        if system.subcarriers is not None:
            batch = batch._replace(frequencies=system.frequencies.to(noise_var))
        if self.direct_link:
            batch = self._with_direct_path(batch, self.direct_link, design.W, random.passing("direct"))
        return batch

    def _links(self, H: Tensor, G: Tensor, design: Design, random: Random) -> Tensor:
        """The true channel through the surface in every block, (trials, I, K, M_R, M_T)."""
        if not (self.impairments or self.hardware):
            return links(H, G, design)
        impaired = partial(self.impairments.links, groups=self.system.Q, random=random, hardware=self._true_hardware)
        if self.system.subcarriers is None:
            return impaired(H, G, design)
        # Each call draws the same faults, since they are those of one surface.
        return torch.stack([impaired(H[:, f], G[:, f], of_subcarrier(design, f)) for f in range(H.shape[1])], dim=1)

    def _offsets(self, K: int, random: Random) -> Tensor | None:
        if self.offsets is None:
            return None
        offsets = draw_offsets(self.offsets, self.system, K, self.batch_size, random.stream("offsets"))
        return on_each_subcarrier(offsets, self.system)

    def _with_direct_path(self, batch: Batch, link: DirectLink, W: Tensor, random: Random) -> Batch:
        """The batch with the direct signal added. It has D if that stays in the signal."""
        D = self._at_users_powers(draw_direct_path(link, self.system, self.batch_size, random))
        Y = with_direct_signal(
            link, batch.Y, D, Transmission(batch.X, batch.offsets), W, _deviation(batch.noise_var), random
        )
        if link.off_blocks:
            return batch._replace(Y=Y, design=amended(batch.design, noise_gain=noise_gain_of(link, W)))
        return batch._replace(Y=Y, D=D)

    def told(self, design: Design | None = None) -> Design:
        """What a receiver is given for `design`, by default the fixed one: that design with `hardware` applied."""
        design = design or self.fixed_design
        return self.hardware.apply(design) if self.hardware else design

    def _data(self, K: int, random: Random, like: Tensor, bits: Tensor | None, symbols: Tensor | None) -> Tensor:
        """The rows of X that the receiver does not know, for frames of K blocks."""
        s = replace(self.system, K=K) if self.system.fresh_blocks else self.system
        alphabet = Constellation(s.modulation)
        shape = (self.batch_size, *band_shape(s), *shape_of_X(s)[:-2], s.T - s.pilot_rows, s.M_T)
        if symbols is not None:
            if bits is not None:
                raise BdrisError("Give bits or symbols, not both.")
            return _shaped(as_complex(symbols, "symbols"), "symbols", shape).to(like)
        if bits is None:
            return alphabet.points(like)[random.passing("symbols").integers(alphabet.order, *shape)]
        bits = _shaped(as_complex(bits, "bits"), "bits", (*shape, alphabet.bits))
        if not ((bits == 0) | (bits == 1)).all():
            raise BdrisError("bits holds values other than 0 and 1. To send complex numbers, give them as symbols.")
        return alphabet.points(like)[alphabet.from_bits(bits.real.to(like.device))]

    def _design(self, random: Random) -> Design:
        design, K = self.fixed_design, self.system.K
        if self.design != "random":
            return design
        P = random.passing("design").phases(self.batch_size, K, design.N)
        P = torch.cat([P, design.P[K:].expand(self.batch_size, -1, -1)], dim=1)
        return amended(design, P=P if self.system.subcarriers is None else P.unsqueeze(1))

    def _channels(self, random: Random) -> tuple[Tensor, Tensor]:
        # A model describes one user's link, unless it says that it draws all users itself.
        is_of_one_user = self.system.users > 1 and not getattr(self.channel, "draws_users", False)
        draw = independent_users if is_of_one_user else checked_draw
        H, G = draw(self.channel, self.system, self.batch_size, random.stream("channel"))
        H, G = H.to(self.device, self.dtype), G.to(self.device, self.dtype)
        self._check_power_once(H, G)
        if self.stream_gains_db is not None:
            G = G * _amplitudes(self.stream_gains_db, G)
        return H, self._at_users_powers(G)

    def _at_users_powers(self, channel: Tensor) -> Tensor:
        """G or D, with each user's columns scaled by its gain."""
        if self.user_gains_db is None:
            return channel
        return channel * of_streams(_amplitudes(self.user_gains_db, channel), self.system.M_T)

    def _check_power_once(self, H: Tensor, G: Tensor) -> None:
        """A fixed noise variance presumes channels of unit power. Only a user's own model can miss that."""
        if self.noise != "fixed" or type(self.channel) in (Rayleigh, Rician, Geometric, Bank):
            return
        if "_power_checked" not in vars(self):
            vars(self).update(_power_checked=True)
            warn_of_wrong_power(H, G)


def has_direct_path(link: Simulator) -> bool:
    """Whether a direct path stays in the signal, so that a batch has `D`."""
    return link.direct_link is not None and link.direct_link.off_blocks == 0


def _shaped(values: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
    flat = (shape[0], math.prod(shape[1:]))
    if values.shape not in (shape, flat):
        raise BdrisError(f"{name} is {tuple(values.shape)}; for this system and batch_size give {shape} or {flat}.")
    return values.reshape(shape)


def _gains(gains_db: Any, each: str, size: str, count: int) -> tuple[float, ...] | None:
    """The gains of each "stream" or each "user", checked. The system has `count` of them, under the name `size`."""
    if gains_db is None:
        return None
    name = f"{each}_gains_db"
    gains = gains_db.tolist() if hasattr(gains_db, "tolist") else gains_db
    if not isinstance(gains, Sequence) or len(gains) != count:
        raise BdrisError(f"{name} is {gains!r}; give a list of {size}={count} gains in dB, one for each {each}.")
    return numbers(name, gains, 100)


def _amplitudes(gains_db: Sequence[float], like: Tensor) -> Tensor:
    return like.new_tensor([10 ** (gain / 20) for gain in gains_db])


def _deviation(noise_var: Tensor) -> Tensor:
    """The standard deviation of each trial's noise, with the axes of Y."""
    return noise_var.sqrt()[..., None, None, None, None]


def _snr_range(snr_db: float | tuple[float, float]) -> tuple[float, float]:
    ends = tuple(snr_db) if isinstance(snr_db, tuple | list) else (snr_db, snr_db)
    if len(ends) != 2:
        raise BdrisError(f"snr_db is {snr_db}; give one value, or the lowest and the highest.")
    if ends == (float("inf"),) * 2:
        return 1e4, 1e4  # overflows to an infinite ratio in either precision: no noise at all
    for end in ends:
        require_number("snr_db", end, -100, 300)
    return float(ends[0]), float(ends[1])
