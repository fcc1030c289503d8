"""Trained models as plain data: a receiver's name, options and weights, with its design and config."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from bdris_torch.errors import BdrisError, choose
from bdris_torch.files.arrays import FORMAT_VERSION, read_arrays, write_arrays
from bdris_torch.files.designs import read_design
from bdris_torch.receivers.names import receivers
from bdris_torch.registry import construct
from bdris_torch.system.design import Design

SHIPPED = Path(__file__).parents[1] / "models"


class Model(NamedTuple):
    """`recipe` is the receiver's name and options, and `config` the training run's."""

    receiver: nn.Module
    design: Design
    recipe: dict[str, Any]
    config: dict[str, Any]


def load(model: str | Path) -> tuple[nn.Module, Design]:
    """The receiver and design of a shipped model, by name, or of a model.npz written by training.

    The receiver's weights are frozen; `receiver.requires_grad_()` lets them learn again. One that learned
    "decisions" is for its own alphabet only: "rayleigh-k16" is for 64-PSK, and was trained from 0 to 25 dB.
    """
    receiver, design, *_ = read_model(model)
    return receiver, design


def model_path(model: str | Path) -> Path:
    """The file of a shipped model's name, or else the path itself."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.npz"))}
    path = shipped.get(model, Path(model)) if isinstance(model, str) else model
    if not path.is_file() or path.suffix == ".ckpt":
        raise BdrisError(
            f"There is no model '{model}'. Give a model.npz written by `bdris train`, or a shipped model: "
            f"{', '.join(shipped)}."
        )
    return path


def read_model(model: str | Path) -> Model:
    path = model_path(model)
    design, arrays = read_design(path), read_arrays(path)
    try:
        recipe, config = (dict(json.loads(str(arrays[name]))) for name in ("receiver", "config"))
        options = dict(recipe)
        name = options.pop("name")
        receiver = construct(name, choose("receiver (a plugin's needs --plugin)", name, receivers()), options)
        weights = {key[8:]: torch.tensor(value) for key, value in arrays.items() if key.startswith("weights/")}
        receiver.load_state_dict(weights)
    except BdrisError as error:
        raise BdrisError(f"Cannot load '{path}'. {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise BdrisError(
            f"'{path}' is not a complete model ({type(error).__name__}: {error}). Give a model.npz written by "
            "`bdris train`; for P and W alone, use design=FILE."
        ) from error
    if not all(weight.isfinite().all() for weight in weights.values()):
        raise BdrisError(f"'{path}' holds weights that are not finite. Train the model again.")
    return Model(receiver.requires_grad_(False), design, recipe, config)


def write_model(path: str | Path, model: Model, *, overwrite: bool = False) -> None:
    design = model.design
    arrays = {
        "format_version": FORMAT_VERSION,
        "receiver": json.dumps(model.recipe),
        "config": json.dumps(model.config),
        "seed": model.config["seed"],
        "P": design.P,
        "W": design.W,
        "S": design.S,
        **({"S_cal": design.S_cal, "cal_blocks": design.cal_blocks} if design.cal_blocks else {}),
        **{f"weights/{name}": weight for name, weight in model.receiver.state_dict().items()},
    }
    write_arrays(path, arrays, overwrite=overwrite)
