"""What each validation logs besides its loss. TensorBoard lists groups in alphabetical order, with "loss" first."""

from itertools import product
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from bdris_torch.analysis.metrics import cascade_nmse
from bdris_torch.experiments.settings import listed
from bdris_torch.experiments.training.losses import decibels
from bdris_torch.receivers.base import Unfoldable
from bdris_torch.receivers.names import depth, structure
from bdris_torch.solvers.detection import OF_THE_DETECTOR
from bdris_torch.solvers.tuning import layer_tunings, whitening_weight
from bdris_torch.system.simulator import Batch, Simulator


def log_validation(learner: Any, source: Simulator | Batch) -> None:
    """The NMSE by SNR and by layer, and the learned values, for each of the learner's loggers."""

    def error(batch: Batch, receiver: nn.Module | None = None) -> float:
        return float(decibels(cascade_nmse(learner(batch, receiver), batch, batch.design).mean()))

    scalars = learned_values(learner.receiver)
    batch, at_snr = source, ""
    if isinstance(source, Simulator):
        for snr_db in learner.watch_snr_db or dict.fromkeys(listed(source.snr_db)):
            batch = learner.draw(source, 0, snr_db)
            at_snr = f"_at_{snr_db:g}_dB"
            scalars[f"validation_nmse_db_by_snr/{snr_db:g} dB"] = error(batch)
    assert isinstance(batch, Batch)
    if hasattr(learner.receiver, "truncated"):  # at the last of those SNRs
        for layer in range(1, (depth(learner.receiver) or 0) + 1):
            shallow = learner.receiver.truncated(layer)
            scalars[f"validation_nmse_db_by_layer{at_snr}/layer {layer}"] = error(batch, shallow)
    for logger in learner.loggers:
        logger.log_metrics(scalars, learner.global_step)


def learned_values(receiver: nn.Module) -> dict[str, float]:
    """The numbers that each layer of an unfolded receiver uses, and the size of any other parameter."""
    values: dict[str, float] = {}
    shown_by_layer: set[Tensor] = set()
    for path, module in receiver.named_modules():
        if isinstance(module, Unfoldable) and module.learn:
            shown_by_layer.update(module.learned.values())
            prefix = f"parameters: {path} " if path else "parameters: "
            values |= {prefix + name: value for name, value in _by_layer(module).items()}
    for name, parameter in receiver.named_parameters():
        if not parameter.requires_grad or parameter in shown_by_layer:
            continue
        if parameter.numel() == 1 and not parameter.is_complex():
            values[f"parameters/{name}"] = float(parameter)
        else:
            values[f"parameters/norm of {name}"] = float(parameter.norm())
    return values


def _by_layer(receiver: Unfoldable) -> dict[str, float]:
    learned, factors = dict(receiver.learned), "AG" if structure(receiver) == "pakron" else "AXG"
    whitening = whitening_weight(learned)
    values = {} if whitening is None else {"start/weight": float(whitening)}
    for name in OF_THE_DETECTOR:  # whose first value acts before the first layer
        for number, logarithm in enumerate(learned.pop(name, ())):
            values[f"{name}/layer {number}"] = float(logarithm.exp())
    for number, layer in enumerate(layer_tunings(learned, receiver.ridge, factors), start=1):
        for factor in factors:
            step, momentum, (ridge, misfit), _ = getattr(layer, factor)
            numbers = {"step": step, "momentum": momentum, "ridge": ridge, "misfit": misfit}
            values |= {f"{k}/{factor}, layer {number}": float(v) for k, v in numbers.items() if isinstance(v, Tensor)}
        if layer.decisions is not None:
            weight, temperature = layer.decisions
            values[f"decisions/weight, layer {number}"] = float(weight)
            values[f"decisions/temperature, layer {number}"] = float(temperature)
    return values


def log_pictures(learner: Any) -> None:
    """The design as it is now, for the loggers that take figures."""
    boards = [logger.experiment for logger in learner.loggers if isinstance(logger, TensorBoardLogger)]
    if boards and learner.design is not None:
        from bdris_torch.experiments.reporting.pictures import design_figures

        with torch.no_grad():
            figures = design_figures(learner.design())
        for board, (name, figure) in product(boards, figures.items()):
            board.add_figure(f"pictures/{name}", figure, learner.global_step, close=False)
