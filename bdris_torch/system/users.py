"""Several users. User u has the antennas u·M to (u + 1)·M − 1 of the M_T, where M = M_T / users."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bdris_torch.errors import BdrisError, require_count, require_number
from bdris_torch.system.dimensions import System, band_shape
from bdris_torch.system.randomness import Random

Channel = Callable[[System, int, Random], tuple[Tensor, Tensor]]
"""Anything called with the sizes, a number of trials and a random stream that returns H and G."""


def independent_users(channel: Channel, system: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
    """H (trials, M_R, N) and G (trials, I, N, M_T) from a model of one user's link, which is drawn for each user.

    All users share the first draw's H. A user's channel does not depend on how many users follow it.
    """
    alone = replace(system, M_T=system.antennas_per_user, users=1)
    H, first = checked_draw(channel, alone, trials, random)
    columns = [first]
    for user in range(1, system.users):
        _, G = checked_draw(channel, alone, trials, random.stream(f"user {user}"))
        columns.append(G)
    return H, torch.cat(columns, dim=-1)


def checked_draw(channel: Channel, system: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
    """One call of a channel model, refused unless H and G have the sizes that it was given."""
    H, G = channel(system, trials, random)
    leading = (trials, *band_shape(system))
    expected = (*leading, system.M_R, system.N), (*leading, system.I, system.N, system.M_T)
    if (H.shape, G.shape) != expected:
        raise BdrisError(
            f"The channel model returned H {tuple(H.shape)} and G {tuple(G.shape)}; "
            f"it must return {expected[0]} and {expected[1]}. Take the sizes from the system that it is given."
        )
    return H, G


def by_user(x: Tensor, users: int) -> Tensor:
    """Split the last axis, of M_T streams, into (users, M_T / users)."""
    require_users(x.shape[-1], users)
    return x.unflatten(-1, (users, -1))


def of_streams(x: Tensor, M_T: int) -> Tensor:
    """Repeat each user's value, (..., users), for each of its antennas, (..., M_T)."""
    return x.repeat_interleave(M_T // x.shape[-1], dim=-1)


def require_users(M_T: int, users: int) -> None:
    """Refuse a number of users among whom the antennas do not split."""
    require_count("users", users)
    if M_T % users:
        raise BdrisError(f"M_T={M_T} antennas do not split equally among {users} users. Give the system's users.")


def numbers(name: str, values: Any, largest: float) -> tuple[float, ...]:
    """A list, an array or a tensor of numbers within ±largest, as a tuple."""
    listed = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(listed, Sequence) or isinstance(listed, str):
        raise BdrisError(f"{name} is {listed!r}; give a list of numbers, as in [0, -2].")
    for value in listed:
        require_number(f"an entry of {name}", value, -largest, largest)
    return tuple(map(float, listed))
