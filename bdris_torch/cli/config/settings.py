"""The settings of each command, typed. Their defaults and their meanings are in configs/.

A setting of the type `Options` holds the keywords of an object, which checks them itself.
"""

from dataclasses import asdict, dataclass, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.settings import Config

Options = dict[str, Any]
Kind = TypeVar("Kind")
WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a name or a path (in quotes if it looks like a number)",
    list: "a list",
    NoneType: "null",
}


@dataclass(frozen=True)
class Settings:
    overwrite: bool

    def plain(self) -> Config:
        """As a record stores them."""
        return asdict(self)


@dataclass(frozen=True)
class DirectPath:
    gain_db: float | None
    off_blocks: int


@dataclass(frozen=True)
class Offsets:
    largest: float | None
    fixed: list[float] | None


@dataclass(frozen=True)
class LinkSettings(Settings):
    output_dir: str | None
    system: Options
    design: str | None
    S0: str
    cal_blocks: int
    noise: str
    user_gains_db: list[float] | None
    stream_gains_db: list[float] | None
    channel: Options
    impairments: Options
    hardware: str | None
    carrier_hz: float | None
    direct_link: DirectPath
    offsets: Offsets
    seed: int
    device: str
    precision: str


@dataclass(frozen=True)
class Plot:
    metrics: list[str] | str
    x: str | None
    bands: bool


@dataclass(frozen=True)
class Shard:
    index: int
    count: int


@dataclass(frozen=True)
class Rate:
    measure: bool
    reciprocal: bool
    water_filling: bool | None
    coherence_slots: int
    setting_slots: int | None
    credit: bool | None


@dataclass(frozen=True)
class Evaluate(LinkSettings):
    receivers: Any
    receiver: Options
    model: str | None
    snr_db: Any
    trials: int
    min_errors: int | None
    frames: int | None
    known_noise: bool
    force: bool
    vary: Options
    shard: Shard
    rate: Rate
    plot: Plot


@dataclass(frozen=True)
class Training:
    steps: int
    batch_size: int
    snr_db: Any
    lr: float
    design_lr: float
    clip: float
    validate_every: int
    validation_trials: int
    devices: int
    nodes: int


@dataclass(frozen=True)
class Train(LinkSettings):
    captures: str | None
    receiver: Options
    learn: list[str] | str | None
    loss: str
    phase_bits: int
    W_limit: str
    known_noise: bool
    force: bool
    train: Training
    optimizer: Options
    trainer: Options
    logger: Options
    callbacks: Options
    rivals: Any
    snr_db: Any
    trials: int
    plot: Plot


@dataclass(frozen=True)
class Check(LinkSettings):
    model: str | None
    vary: Options


@dataclass(frozen=True)
class Estimate(Settings):
    input: str | None
    output: str | None
    receiver: Options
    model: str | None
    hardware: str | None
    carrier_hz: float | None
    modulation: str | None
    llr: bool
    force: bool
    device: str
    precision: str | None
    axes: Any
    names: Options
    angles: Any
    transpose: Any


@dataclass(frozen=True)
class Calibrate(Settings):
    input: str | None
    output: str | None
    model: str | None
    amplitude_loss: bool
    direct: bool
    offsets: bool
    steps: int
    device: str
    axes: Any
    names: Options
    angles: Any
    transpose: Any


@dataclass(frozen=True)
class Report(Settings):
    runs: str | None
    output_dir: str | None
    receivers: list[str] | str | None
    plot: Plot


@dataclass(frozen=True)
class Paper(Settings):
    figures: list[str] | str | None
    output_dir: str | None
    trials: int | None
    seed: int
    device: str


def typed(kind: type[Kind], config: Config, prefix: str = "") -> Kind:
    """Composed settings as their class, with a value of the wrong type refused."""
    values = {}
    for field in fields(kind):  # type: ignore[arg-type]
        wanted: Any = field.type
        key, value = prefix + field.name, config[field.name]
        if is_dataclass(wanted):
            value = typed(wanted, value, f"{key}.")  # type: ignore[arg-type]
        elif wanted not in (Any, Options):
            _require_type(key, value, wanted)
        values[field.name] = value
    return kind(**values)


def _require_type(key: str, value: object, wanted: Any) -> None:
    alternatives = get_args(wanted) if isinstance(wanted, UnionType) else [wanted]
    types = [get_origin(one) or one for one in alternatives]  # list, for list[float]
    if type(value) not in types and not (type(value) is int and float in types):
        raise BdrisError(f"{key} is {value!r}; give {', or '.join(WORDS[one] for one in types)}.")
