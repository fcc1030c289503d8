"""Channels drawn from stored matrices: ray traces, measurements, or another simulator's output."""

import copy

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, pairs, power
from bdris_torch.errors import BdrisError, choose
from bdris_torch.system.dimensions import System, require_sizes
from bdris_torch.system.randomness import Random


class Bank:
    """A stack of H (count, M_R, N) and a stack of G (users, N, M_T).

    Each trial draws one H. Each frame draws a user and a common phase, independently of H. Each stack is
    scaled as a whole to unit mean power, so that SNR keeps its meaning and users keep their relative strength.

    For a system of several users, each frame draws that many different matrices of G, each with a phase of its own.
    Users who have fewer antennas than the bank's matrices take their first columns.

    Attributes:
        users: which part this is, or None for a bank as it was made.
        whole: the bank as it was made.
    """

    draws_users = True

    def __init__(self, H: Tensor, G: Tensor) -> None:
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
        if system.users > 1:
            return self._several_users(system, trials, random)
        require_sizes(system, "The bank does not fit", M_R=self.H.shape[1], N=self.H.shape[2], M_T=self.G.shape[2])
        H, G = (self._on_device(name, random.device) for name in "HG")
        H, G = H[random.integers(len(H), trials)], G[random.integers(len(G), trials, system.I)]
        return H.to(random.dtype), G.to(random.dtype) * random.phases(trials, system.I, 1, 1)

    def _several_users(self, system: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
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
        H, G = (self._on_device(name, random.device) for name in "HG")
        H = H[random.integers(len(H), trials)]
        G = G[..., :antennas][random.distinct(len(G), trials, system.I, users)]  # (trials, I, users, N, antennas)
        G = G.to(random.dtype) * random.phases(trials, system.I, users, 1, 1)
        return H.to(random.dtype), G.transpose(-3, -2).flatten(-2)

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
        part.G = self.G[rows_of(name, len(self.G))]
        part.H = self.H[rows_of(name, len(self.H))] if len(self.H) >= 3 else self.H
        return part


def rows_of(part: str, count: int) -> slice:
    """Where a part lies in a stack of `count` matrices."""
    test = count - max(1, round(count * 2 / 7))
    validation = test - max(1, round(test / 10))
    parts = {"train": slice(0, validation), "validation": slice(validation, test), "test": slice(test, count)}
    return choose("part of a bank", part, {**parts, "all": slice(0, count)})


def _stack(matrices: Tensor, name: str) -> Tensor:
    matrices = as_complex(matrices, name)
    if matrices.ndim not in (2, 3) or not matrices.numel():
        raise BdrisError(f"{name} is {tuple(matrices.shape)}; give one matrix or a stack of them.")
    matrices = matrices.reshape(-1, *matrices.shape[-2:])
    if not (matrices.isfinite().all() and (matrices != 0).flatten(1).any(-1).all()):
        raise BdrisError(f"{name} holds a matrix that is all zero or not finite; remove it from the bank.")
    matrices = matrices * pairs(matrices).abs().max().reciprocal()
    return matrices * power(matrices).mean().rsqrt()
