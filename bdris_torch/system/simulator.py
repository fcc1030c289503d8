"""The one dataset that evaluation and training both draw from."""

import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset

from bdris_torch.algebra import energy
from bdris_torch.errors import BdrisError, require_count, require_number, unknown
from bdris_torch.system.channels import Channel, Rayleigh
from bdris_torch.system.design import Design, amended
from bdris_torch.system.designs import calibrated, known_symbols, make_design
from bdris_torch.system.dimensions import MAX_ENTRIES, System
from bdris_torch.system.direct_link import DirectLink
from bdris_torch.system.impairments import Impairments
from bdris_torch.system.randomness import Random
from bdris_torch.system.signal import received, transmit
from bdris_torch.system.symbols import Constellation


class Batch(NamedTuple):
    """Trials on the first axis. A receiver may see the first four fields; the others are the truth."""

    Y: Tensor
    design: Design
    pilots: Tensor
    noise_var: Tensor
    H: Tensor
    G: Tensor
    X: Tensor

    def select(self, trials: slice) -> "Batch":
        """Some of the trials."""
        design = amended(self.design, P=self.design.P[trials]) if self.design.P.ndim > 2 else self.design
        Y, noise_var, H, G, X = (part[trials] for part in (self.Y, self.noise_var, self.H, self.G, self.X))
        return Batch(Y, design, self.pilots, noise_var, H, G, X)

    def to(self, *args: Any, **kwargs: Any) -> "Batch":
        """The same trials in another precision or on another device; takes what `Tensor.to` takes."""
        design = self.design.to(*args, **kwargs)
        Y, pilots, H, G, X = (part.to(*args, **kwargs) for part in (self.Y, self.pilots, self.H, self.G, self.X))
        return Batch(Y, design, pilots, self.noise_var.to(Y.real), H, G, X)


@dataclass(frozen=True, eq=False)
class Simulator(Dataset[Batch]):
    """A dataset of batches; `simulator[index]` depends on nothing but the fields and the index.

    Channels, symbols and noise have separate random streams, so simulators that differ in design or SNR give
    the same channels and symbols. Each item is a whole batch, so load it with
    `DataLoader(simulator, batch_size=None)`.

    Attributes:
        design: a `Design`, or a name that `make_design` knows. "random" draws P anew for each trial.
        snr_db: one value, or (lowest, highest) to draw each trial's. The noise variance is N·M_T / SNR.
        noise: "fixed", or "per_trial" to put each trial's own signal power in the place of N·M_T.
        S0, cal_blocks: the static matrix of a named design, and calibration blocks to append to the design.
        stream_gains_db: a gain for each of the M_T streams, as for users at different distances. It is part of
            the true G and leaves the noise as it is, so `snr_db` is the SNR that gains of 0 dB would give.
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
    direct_link: DirectLink | None = None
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
            raise BdrisError(f"channel is {self.channel!r}; give a channel model, such as bdris_torch.Rician().")
        if not self.dtype.is_complex:
            raise BdrisError(f"dtype is {self.dtype}; give torch.complex64 or torch.complex128.")
        if self.batches is not None:
            require_count("batches", self.batches)
        if self.stream_gains_db is not None:
            vars(self).update(stream_gains_db=_gains(self.stream_gains_db, self.system.M_T))
        _snr_range(self.snr_db)
        Constellation(self.system.modulation)

    @property
    def entries(self) -> int:
        """Complex numbers in the largest array that one trial needs."""
        s, hardware = self.system, self.impairments
        width = s.N if hardware.leakage or hardware.coupling else max(s.M_R, s.M_T) if hardware else 0
        entries = max(s.entries, s.I * s.K * s.N * width)
        if entries > MAX_ENTRIES:
            raise BdrisError(
                f"With these impairments one trial needs an array of {entries:.2g} complex numbers, and the "
                f"limit is {MAX_ENTRIES:.2g}. Reduce N, K or I."
            )
        return entries

    @property
    def fixed_design(self) -> Design:
        """The design of all trials; for "random", the one draw that "random_fixed" would use."""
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
        sizes = {"K": design.K - design.cal_blocks, "N": design.N, "M_T": design.M_T}
        if any(getattr(system, name) != size for name, size in sizes.items()):
            wanted = " ".join(f"system.{name}={size}" for name, size in sizes.items())
            raise BdrisError(f"The design does not fit K={system.K}, N={system.N}, M_T={system.M_T}. Set {wanted}.")
        if self.cal_blocks and self.cal_blocks != design.cal_blocks:
            design = calibrated(design, system.Q, self.cal_blocks)
        return design.to(self.device, self.dtype)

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
        self, index: int = 0, design: Design | None = None, snr_db: float | tuple[float, float] | None = None
    ) -> Batch:
        """Batch number `index`, optionally with another design or SNR. Gradients flow to the design."""
        require_count("index", index, low=0)
        system, trials, random = self.system, self.batch_size, self.random(index)
        design = self._design(random) if design is None else design.to(self.device, self.dtype)
        H, G = self._channels(random)
        pilots = known_symbols(system).to(self.device, self.dtype)
        points = Constellation(system.modulation).points(pilots)
        labels = random.stream("symbols").integers(len(points), trials, system.T - len(pilots), system.M_T)
        X = torch.cat([pilots.expand(trials, -1, -1), points[labels]], dim=1)
        if self.impairments:
            Y = transmit(self.impairments.links(H, G, design, system.Q, random), X, design.W)
        else:
            Y = received(H, G, X, design)

        lowest, highest = _snr_range(self.snr_db if snr_db is None else snr_db)
        snr = 10 ** ((lowest + (highest - lowest) * random.stream("snr").uniform(trials)) / 10)
        noise_var = (system.N * system.M_T if self.noise == "fixed" else energy(Y, 4) / Y[0].numel()) / snr
        deviation = noise_var.sqrt().view(-1, 1, 1, 1, 1)
        Y = Y + deviation * random.stream("noise").normal(*Y.shape)
        if self.direct_link:
            Y = self.direct_link.apply(Y, X, design.W, system.N, deviation, random.stream("direct"))
        return Batch(Y, design, pilots, noise_var, H, G, X)

    def _design(self, random: Random) -> Design:
        design, K = self.fixed_design, self.system.K
        if self.design != "random":
            return design
        P = random.stream("design").phases(self.batch_size, K, design.N)
        return amended(design, P=torch.cat([P, design.P[K:].expand(self.batch_size, -1, -1)], dim=1))

    def _channels(self, random: Random) -> tuple[Tensor, Tensor]:
        s, trials = self.system, self.batch_size
        H, G = self.channel(s, trials, random.stream("channel"))
        expected = (trials, s.M_R, s.N), (trials, s.I, s.N, s.M_T)
        if (H.shape, G.shape) != expected:
            raise BdrisError(
                f"The channel model returned H {tuple(H.shape)} and G {tuple(G.shape)}; "
                f"it must return {expected[0]} and {expected[1]}."
            )
        H, G = H.to(self.device, self.dtype), G.to(self.device, self.dtype)
        if self.stream_gains_db is not None:
            G = G * G.new_tensor([10 ** (gain / 20) for gain in self.stream_gains_db])
        return H, G


def _gains(gains_db: Any, M_T: int) -> tuple[float, ...]:
    gains = gains_db.tolist() if hasattr(gains_db, "tolist") else gains_db
    if not isinstance(gains, Sequence) or len(gains) != M_T:
        raise BdrisError(f"stream_gains_db is {gains!r}; give a list of M_T={M_T} gains in dB, one for each stream.")
    for gain in gains:
        require_number("an entry of stream_gains_db", gain, -100, 100)
    return tuple(map(float, gains))


def _snr_range(snr_db: float | tuple[float, float]) -> tuple[float, float]:
    ends = tuple(snr_db) if isinstance(snr_db, tuple | list) else (snr_db, snr_db)
    if len(ends) != 2:
        raise BdrisError(f"snr_db is {snr_db}; give one value, or the lowest and the highest.")
    if ends == (float("inf"),) * 2:
        return 1e4, 1e4  # overflows to an infinite ratio in either precision: no noise at all
    for end in ends:
        require_number("snr_db", end, -100, 300)
    return float(ends[0]), float(ends[1])
