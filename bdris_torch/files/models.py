"""Trained models as plain data: a receiver's name, options and weights, with its design and config."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.inputs import leading_axes
from bdris_torch.fidelity.matrix_free import is_large
from bdris_torch.files.arrays import read_arrays, write_arrays
from bdris_torch.files.description import describe
from bdris_torch.files.designs import design_arrays, read_design
from bdris_torch.files.hardware import hardware_arrays, stored_hardware
from bdris_torch.files.origin import (
    are_alike,
    are_close,
    design_settings,
    remember_training,
    trained_config,
    trained_hardware,
)
from bdris_torch.receivers.data_aided import DataAided
from bdris_torch.receivers.names import depth, is_data_aided, receivers
from bdris_torch.receivers.recipes import recipe_of
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.registry import construct_as_stored
from bdris_torch.system.design import Design
from bdris_torch.system.hardware import Hardware
from bdris_torch.system.simulator import Simulator

SHIPPED = Path(__file__).parents[1] / "models"
OPTIONS_OF_VERSION_2 = {"priors", "decide", "checks"}
OPTIONS_OF_VERSION_3 = {"updates", "rescue", "direct", "offsets", "around"}
"""A model is written in the oldest version that knows its receiver's options, its design and its hardware."""


class Model(NamedTuple):
    """`config` is the training run's. It always has the "system", and for a model trained by hand may have no more."""

    receiver: nn.Module
    design: Design
    config: dict[str, Any]


def save(
    path: str | Path,
    receiver: nn.Module,
    design: Design,
    simulator: Simulator | None = None,
    *,
    hardware: Hardware | None = None,
    overwrite: bool = False,
) -> None:
    """Write a receiver and its design as a model file, which `load` and every command open.

    The file holds names, options and weights, and never code. A class of your own is stored under the name that
    `register` gave it, or else under its own, and must be registered by that name when the file is opened.

    Args:
        path: a file name that ends in .npz.
        receiver: a module.
        design: the one design that it is for.
        simulator: the link, whose sizes and alphabet the commands then take from the file. A receiver that comes
            from `train` or `load` remembers its own.
        hardware: the surface's coupling and amplitude law, by default that link's. The commands then apply it,
            and `read_hardware` returns it. `load` returns the design without it, as the surface is to be set.
        overwrite: replace an earlier file.
    """
    if not isinstance(receiver, nn.Module) or not isinstance(design, Design):
        raise BdrisError("Give a module and its design, as in bd.save('model.npz', *bd.train(receiver, simulator)).")
    if Path(path).suffix != ".npz":
        raise BdrisError(f"'{path}' does not end in .npz, as the name of a model must. Rename it.")
    if any(leading_axes(design)):
        raise BdrisError("This is a design for each trial, but a model has one. Give simulator.fixed_design.")
    weights = receiver.state_dict()
    hardware = hardware or (simulator.hardware if simulator else trained_hardware(receiver))
    if hardware:
        hardware.coupling_for(design.S)  # refuses one of another size
    if not all(weight.isfinite().all() for weight in weights.values()):
        raise BdrisError("The receiver has weights that are not finite. Train it again, with lower rates.")
    config = trained_config(receiver) | (describe(simulator) if simulator else {})
    config |= design_settings(receiver, design, simulator)
    sizes: dict[str, Any] = {"N": design.N, "M_T": design.M_T, "K": design.K - design.cal_blocks}
    alphabet = {"modulation": min(_alphabets(receiver))} if _alphabets(receiver) else {}
    if is_data_aided(receiver):
        sizes["fresh_symbols"] = "block"
    config = {"seed": 0} | config | {"system": alphabet | config.get("system", {}) | sizes}
    recipe = storable_recipe(receiver)
    arrays = {
        **design_arrays(design),
        **hardware_arrays(hardware),
        "receiver": json.dumps(recipe),
        "config": json.dumps(config),
        "seed": config["seed"],
        **{f"weights/{name}": weight for name, weight in weights.items()},
    }
    is_newer_link = config["system"].get("fresh_symbols") == "block" or is_large(design, for_layers=True)
    if recipe.keys() & OPTIONS_OF_VERSION_3 or is_newer_link:
        arrays["format_version"] = 3
    elif recipe.keys() & OPTIONS_OF_VERSION_2:
        arrays["format_version"] = 2
    write_arrays(path, arrays, overwrite=overwrite)


def load(model: str | Path, receiver: nn.Module | None = None) -> tuple[nn.Module, Design]:
    """The receiver and the design of a model, in eval mode.

    The receiver's weights are frozen; `receiver.requires_grad_()` lets them learn again. One that learned
    "decisions" is for its own alphabet only: "rayleigh-k16" is for 64-PSK, and was trained from 0 to 25 dB.
    "geometric-k64", for few paths and a reciprocal surface, is for 64-PSK too, and was trained from 0 to 20 dB.

    Args:
        model: the name of a shipped model, or a file that `save` or training wrote.
        receiver: a module to take the weights, if the model's classes are your own and are not registered.
    """
    return read_model(model, receiver)[:2]


def storable_recipe(receiver: nn.Module) -> dict[str, Any]:
    """The receiver's name and options, once it is known that they make the same receiver again."""
    recipe = recipe_of(receiver)
    try:
        with torch.random.fork_rng(devices=[]):
            twin = _made(dict(recipe))
    except BdrisError:  # it has classes of the user's own, which `load` is given or finds registered
        return recipe
    ours, theirs = (_shapes(one) for one in (receiver, twin))
    if depth(twin) != depth(receiver) or any(x.numel() and ours.get(name, x) != x for name, x in theirs.items()):
        raise BdrisError(
            "The options of this receiver would make another one, as they do after `truncated`, so a model file "
            "cannot hold it. Save the receiver as it was made, and change it after loading."
        )
    return recipe


def _shapes(module: nn.Module) -> dict[str, torch.Size]:
    """Of its parameters. A lazy layer has none until it is called, or given stored weights."""
    return {name: weight.shape for name, weight in module.named_parameters() if not nn.parameter.is_lazy(weight)}


def holds(path: Path, receiver: nn.Module, design: Design) -> bool:
    """Whether a file is a model with these weights and, to rounding, this design."""
    try:
        stored, weights = read_design(path), _weights_in(read_arrays(path))
    except BdrisError:
        return False
    ours = receiver.state_dict()
    if ours.keys() != weights.keys() or not are_alike(design, stored, 1e-12):
        return False
    return all(are_close(x, weights[name], 1e-12) for name, x in ours.items())


def require_alphabet(receiver: object, modulation: str) -> None:
    """Refuse a receiver that decides symbols of another alphabet than the link's."""
    others = _alphabets(receiver) - {modulation}
    if others:
        raise BdrisError(
            f"The receiver decides {min(others)} symbols as it iterates, but the link carries {modulation}. "
            f"Make or train one with modulation={modulation}."
        )


def _alphabets(receiver: object) -> set[str]:
    modules = receiver.modules() if isinstance(receiver, nn.Module) else ()
    return {str(module.modulation) for module in modules if _decides(module) and hasattr(module, "modulation")}


def _decides(module: nn.Module) -> bool:
    if isinstance(module, DataAided):
        return True
    return "decisions" in getattr(module, "learn", ()) or getattr(module, "decide", None) is True


def model_path(model: str | Path) -> Path:
    """The file of a shipped model's name, or else the path itself."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.npz"))}
    path = shipped.get(model, Path(model)) if isinstance(model, str) else model
    if path.suffix == ".ckpt":
        raise BdrisError(
            f"'{model}' is a checkpoint, from which `bdris train` resumes when it is given the same output_dir. "
            "The model is the model.npz that a finished run writes beside it."
        )
    if not path.is_file():
        raise BdrisError(
            f"There is no model '{model}'. Give a model.npz written by `bdris train`, or a shipped model: "
            f"{', '.join(shipped)}."
        )
    return path


def read_model(model: str | Path, receiver: nn.Module | None = None) -> Model:
    path = model_path(model)
    design, arrays = read_design(path), read_arrays(path)
    try:
        recipe, config = (dict(json.loads(str(arrays[name]))) for name in ("receiver", "config"))
        weights = _weights_in(arrays)
        if not all(weight.isfinite().all() for weight in weights.values()):
            raise BdrisError("It holds weights that are not finite. Train the model again.")
        receiver = _made(recipe) if receiver is None else receiver
        receiver.load_state_dict(weights)
        if is_large(design, for_layers=True) and int(arrays["format_version"]) < 3:
            _keep_exact_solves(receiver)
        remember_training(receiver, config | {"system": dict(config["system"])}, design, stored_hardware(path))
    except BdrisError as error:
        raise BdrisError(f"Cannot load '{path}'. {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise BdrisError(
            f"'{path}' is not a complete model for this receiver ({type(error).__name__}: {error}). Give a file that "
            "`bdris train` or bd.save wrote; for P and W alone, use design=FILE."
        ) from error
    return Model(receiver.requires_grad_(False).eval(), design, config)


def _keep_exact_solves(receiver: nn.Module) -> None:
    """Before version 3, layers solved exactly on a large link too. Their weights were learned for that."""
    for module in receiver.modules():
        if isinstance(module, Tucker) and module.layers is not None and not module.priors:
            module.exact = True


def _weights_in(arrays: Mapping[str, Any]) -> dict[str, Tensor]:
    return {key.removeprefix("weights/"): torch.tensor(x) for key, x in arrays.items() if key.startswith("weights/")}


def _made(recipe: dict[str, Any]) -> nn.Module:
    name = recipe.pop("name")
    if name not in receivers():
        raise BdrisError(
            f"Unknown receiver '{name}'. Put @bd.register('receiver', '{name}') on its class, in a file that the "
            "commands get as --plugin. In Python, bd.load(path, receiver) also fills a module that you have made."
        )
    return construct_as_stored(name, receivers()[name], recipe)
