"""Channels drawn from stored matrices: ray traces, measurements, or another simulator's output."""

import copy

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, pairs, power
from bdris_torch.errors import BdrisError, choose
from bdris_torch.system.dimensions import System, require_sizes
from bdris_torch.system.paths import Paths, mean_power
from bdris_torch.system.randomness import Random


class Bank:
    """A stack of H (count, M_R, N) and a stack of G (users, N, M_T).

    Each trial draws one H. Each frame draws a user and a common phase, independently of H. Each stack is
    scaled as a whole to unit mean power, so that SNR keeps its meaning and users keep their relative strength.

    For a system of several users, each frame draws that many different matrices of G, each with a phase of its own.
    Users who have fewer antennas than the bank's matrices take their first columns.

    For a system with subcarriers, give both stacks as `Paths`. They are then scaled to unit mean power over its band.
    The attributes H and G hold their matrices at the carrier, which a narrowband system draws.

    Attributes:
        users: which part this is, or None for a bank as it was made.
        whole: the bank as it was made.
    """

    draws_users = True
    _paths: tuple[Paths, Paths] | None = None

    def __init__(self, H: Tensor | Paths, G: Tensor | Paths) -> None:
        if isinstance(H, Paths) and isinstance(G, Paths):
            self._paths = _stack_of_paths(H), _stack_of_paths(G)
            H, G = (paths.gains.sum(-1) for paths in self._paths)
        if isinstance(H, Paths) or isinstance(G, Paths):
            raise BdrisError("Only one of H and G has delays. Give both as Paths; one path of delay zero is flat.")
        self.H, self.G = _stack(H, "H"), _stack(G, "G")
        self.users: str | None = None
        self._whole: Bank | None = None
        self._copies: dict[tuple[str, torch.device], tuple[Tensor, int, Tensor]] = {}
        if self.H.shape[-1] != self.G.shape[-2]:
            raise BdrisError(
                f"H is {tuple(self.H.shape)} and G is {tuple(self.G.shape)}, but they must be (count, M_R, N) "
                "and (users, N, M_T) with the same N."
            )

    def __call__(self, system: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
        if system.subcarriers is not None:
            return self._over_a_band(system, trials, random)
        if system.users > 1:
            return self._several_users(system, trials, random)
        require_sizes(system, "The bank does not fit", M_R=self.H.shape[1], N=self.H.shape[2], M_T=self.G.shape[2])
        H, G = (self._on_device(name, random.device) for name in "HG")
        H, G = H[random.integers(len(H), trials)], G[random.integers(len(G), trials, system.I)]
        return H.to(random.dtype), G.to(random.dtype) * random.phases(trials, system.I, 1, 1)

    def _several_users(self, system: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
        self._require_users(system)
        users, antennas = system.users, system.antennas_per_user
        H, G = (self._on_device(name, random.device) for name in "HG")
        H = H[random.integers(len(H), trials)]
        G = G[..., :antennas][random.distinct(len(G), trials, system.I, users)]  # (trials, I, users, N, antennas)
        G = G.to(random.dtype) * random.phases(trials, system.I, users, 1, 1)
        return H.to(random.dtype), G.transpose(-3, -2).flatten(-2)

    def _over_a_band(self, system: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
        """The same links and phases as a narrowband system draws, at each subcarrier."""
        if self._paths is None or self.whole._paths is None:
            raise BdrisError(
                "The system has subcarriers, but the bank holds matrices without delays. Give it bd.Paths, or a file "
                "with H_gains, H_delays, G_gains and G_delays."
            )
        if system.users == 1:
            require_sizes(system, "The bank does not fit", M_T=self.G.shape[2])
        self._require_users(system)
        chosen = random.integers(len(self.H), trials), random.distinct(len(self.G), trials, system.I, system.users)
        responses = []
        for paths, all_paths, links in zip(self._paths, self.whole._paths, chosen, strict=True):
            response = paths[links.to(paths.gains.device)].response(system.frequencies)
            scale = mean_power(all_paths, system).rsqrt().to(response.real.dtype)
            responses.append((response * scale).to(random.device, random.dtype))
        H, G = responses  # G is (trials, I, users, F, N, antennas)
        G = G[..., : system.antennas_per_user] * random.phases(trials, system.I, system.users, 1, 1, 1)
        return H, G.permute(0, 3, 1, 4, 2, 5).flatten(-2)

    def _require_users(self, system: System) -> None:
        users, antennas = system.users, system.antennas_per_user
        require_sizes(system, "The bank does not fit", M_R=self.H.shape[1], N=self.H.shape[2])
        if antennas > self.G.shape[2]:
            raise BdrisError(
                f"Each matrix of the bank is one user with {self.G.shape[2]} antenna(s), but the system's {users} "
                f"users have {antennas} each. Set system.M_T={users * self.G.shape[2]}."
            )
        if users > len(self.G):
            part = f" among its {self.users} users" if self.users not in (None, "all") else ""
            raise BdrisError(
                f"The system has {users} users, but the bank has only {len(self.G)}{part}, and no two users may have "
                "the same channel. Add users to the bank, or lower system.users."
            )

    def _on_device(self, name: str, device: torch.device) -> Tensor:
        """The stack H or G on a device. It is copied there again only if it has changed, or is learning."""
        stack = getattr(self, name)
        if stack.device == device or stack.requires_grad:
            return stack.to(device)
        writes = 0 if stack.is_inference() else stack._version
        kept = self._copies.get((name, device))
        if kept is None or kept[0] is not stack or kept[1] != writes:
            with torch.inference_mode(False):  # a later batch may record gradients
                kept = self._copies[name, device] = stack, writes, stack.to(device)
        return kept[2]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_copies": {}}

    @property
    def whole(self) -> "Bank":
        return self._whole or self

    def part(self, name: str) -> "Bank":
        """The "train", "validation" or "test" users, in the bank's order, or "all".

        The last two sevenths are for testing, and the last tenth of the others for validation: 180, 20 and
        80 of 280. Three or more H are split likewise; fewer are the site's own, and all parts share them.
        """
        part = copy.copy(self)
        part.users, part._whole = self.users if name == "all" and self.users else name, self.whole
        if name == "all":
            return part
        if len(self.G) < 3:
            raise BdrisError(
                f"The bank has {len(self.G)} user(s); training, validation and testing need one each. Add users."
            )
        of_H, of_G = rows_of(name if len(self.H) >= 3 else "all", len(self.H)), rows_of(name, len(self.G))
        part.G = self.G[of_G]
        part.H = self.H[of_H] if len(self.H) >= 3 else self.H
        if self._paths is not None:
            part._paths = self._paths[0][of_H], self._paths[1][of_G]
        return part


def rows_of(part: str, count: int) -> slice:
    """Where a part lies in a stack of `count` matrices."""
    test = count - max(1, round(count * 2 / 7))
    validation = test - max(1, round(test / 10))
    parts = {"train": slice(0, validation), "validation": slice(validation, test), "test": slice(test, count)}
    return choose("part of a bank", part, {**parts, "all": slice(0, count)})


def _stack_of_paths(paths: Paths) -> Paths:
    """With one axis of links, and with gains near one, so that physical units cannot underflow."""
    gains = paths.gains.reshape(-1, *paths.gains.shape[-3:])
    if gains.numel():
        gains = gains / pairs(gains).abs().max()
    return Paths(gains, paths.delays.reshape(len(gains), gains.shape[-1]))


def _stack(matrices: Tensor, name: str) -> Tensor:
    matrices = as_complex(matrices, name)
    if matrices.ndim not in (2, 3) or not matrices.numel():
        raise BdrisError(f"{name} is {tuple(matrices.shape)}; give one matrix or a stack of them.")
    matrices = matrices.reshape(-1, *matrices.shape[-2:])
    if not (matrices.isfinite().all() and (matrices != 0).flatten(1).any(-1).all()):
        raise BdrisError(f"{name} holds a matrix that is all zero or not finite; remove it from the bank.")
    matrices = matrices * pairs(matrices).abs().max().reciprocal()
    return matrices * power(matrices).mean().rsqrt()
