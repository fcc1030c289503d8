"""Keeping training, validation and test apart: in the random streams, and in the users of a bank."""

import logging
from dataclasses import replace

from bdris_torch.system.bank import Bank
from bdris_torch.system.simulator import Simulator

log = logging.getLogger(__name__)


def split(simulator: Simulator, name: str) -> Simulator:
    """The same link on the "train", "validation" or "test" trials, and on those users of a bank."""
    channel = simulator.channel
    return replace(simulator, split=name, channel=channel.whole.part(name) if isinstance(channel, Bank) else channel)


def held_out(simulator: Simulator) -> Simulator:
    """On the test users of a bank, unless a part of it has been chosen already."""
    bank = simulator.channel
    return replace(simulator, channel=bank.part("test")) if isinstance(bank, Bank) and not bank.users else simulator


def note_users(*simulators: Simulator) -> None:
    """Say, once for each bank, which of its users a test meets."""
    notes = []
    for bank in (link.channel for link in simulators if isinstance(link.channel, Bank)):
        notes.append(f"Testing on {len(bank.G)} of the bank's {len(bank.whole.G)} users.")
        if bank.users == "test" and len(bank.whole.H) < 3:
            notes.append("Training and test share the bank's H, so a receiver that learns from it can memorise H.")
    for note in dict.fromkeys(notes):
        log.info(note)
