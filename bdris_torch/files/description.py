"""A simulator in the words of the config files, for the records and models that Python writes."""

from dataclasses import asdict, is_dataclass
from typing import Any

from bdris_torch.system.bank import Bank
from bdris_torch.system.offsets import FrequencyOffsets
from bdris_torch.system.simulator import Simulator


def describe(simulator: Simulator) -> dict[str, Any]:
    """Plain data that JSON can hold. A design or a channel that has no name is called "own", or by its class."""
    channel, direct = simulator.channel, simulator.direct_link
    name = getattr(channel, "__name__", type(channel).__name__).lower()
    options = {"users": channel.users or "all"} if isinstance(channel, Bank) else _plain(channel)
    of_direct = _plain(direct) if direct else {"gain_db": None}
    if simulator.system.subcarriers is None:  # on which delays change nothing
        options.pop("delay_spread_s", None)
        of_direct.pop("delay_spread_s", None)
    return {
        "system": _plain(simulator.system),
        "design": simulator.design if isinstance(simulator.design, str) else "own",
        "S0": simulator.S0,
        "cal_blocks": int(simulator.cal_blocks),
        "noise": simulator.noise,
        "stream_gains_db": simulator.stream_gains_db and list(simulator.stream_gains_db),
        "channel": {"name": name, "file": None, **options},
        "impairments": _plain(simulator.impairments),
        "hardware": simulator.hardware and "own",
        "direct_link": of_direct,
        "offsets": _offsets(simulator.offsets),
        "user_gains_db": simulator.user_gains_db and list(simulator.user_gains_db),
        "seed": int(simulator.seed),
        "split": simulator.split,
        "batch_size": int(simulator.batch_size),
        "precision": str(simulator.dtype).removeprefix("torch."),
    }


def _offsets(offsets: FrequencyOffsets | None) -> dict[str, Any]:
    if offsets is None:
        return {"largest": None, "fixed": None}
    if offsets.fixed is not None:
        return {"largest": None, "fixed": list(offsets.fixed)}
    return _plain(offsets)


def _plain(part: Any) -> dict[str, Any]:
    """The fields of a dataclass that are single numbers or names."""
    fields = asdict(part) if is_dataclass(part) and not isinstance(part, type) else {}
    values = {key: value.item() if getattr(value, "ndim", None) == 0 else value for key, value in fields.items()}
    return {key: value for key, value in values.items() if isinstance(value, str | int | float | None)}
