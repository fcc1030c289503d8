"""Lightning's loggers and callbacks by name. A new one is one entry of a table."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, callbacks, loggers

from bdris_torch.errors import BdrisError, choose, require_count, require_number
from bdris_torch.experiments.settings import Config, brief, given, listed
from bdris_torch.experiments.training.module import VALIDATION_LOSS
from bdris_torch.registry import accepted, construct, named


def _tensorboard(folder: Path, run: str) -> loggers.Logger:
    return loggers.TensorBoardLogger(folder, name="tensorboard", version=run, default_hp_metric=False)


def _csv(folder: Path) -> loggers.Logger:
    """Lightning empties a version that it opens again, so a resumed run writes the next."""
    return loggers.CSVLogger(folder, name="csv_log")


class _WandbRun(loggers.WandbLogger):
    """The logger that the name "wandb" makes. Its run ends with the training, unlike that of a user's own logger."""


def _wandb(folder: Path, run: str, project: str = "bdris", offline: bool = False) -> loggers.Logger:
    return _WandbRun(run or folder.name, folder, project=project, offline=offline)


def _mlflow(folder: Path, run: str, experiment_name: str = "bdris", tracking_uri: str | None = None) -> loggers.Logger:
    database = tracking_uri or f"sqlite:///{folder.resolve() / 'mlflow.db'}"
    return loggers.MLFlowLogger(experiment_name, run or folder.name, database)


def _early_stopping(patience: int = 3, min_delta: float = 0.0) -> Callback:
    require_count("patience", patience)
    require_number("min_delta", min_delta, 0, 1e6)
    return callbacks.EarlyStopping(VALIDATION_LOSS, float(min_delta), int(patience), check_finite=False)


def _learning_rate(log_momentum: bool = False, log_weight_decay: bool = False) -> Callback:
    return callbacks.LearningRateMonitor("step", log_momentum, log_weight_decay)


LOGGERS = {"tensorboard": _tensorboard, "csv": _csv, "wandb": _wandb, "mlflow": _mlflow}
CALLBACKS = {"early_stopping": _early_stopping, "learning_rate": _learning_rate}
OBSERVERS = (
    callbacks.DeviceStatsMonitor,
    callbacks.LearningRateMonitor,
    callbacks.ModelCheckpoint,
    callbacks.ModelSummary,
)
"""Lightning's callbacks that only watch a run."""


def can_change_training(callback: object) -> bool:
    """Whether a callback, given as an instance, a name or a mapping, may do more than watch."""
    name = callback.get("name") if isinstance(callback, Mapping) else callback
    return name != "learning_rate" and type(callback) not in OBSERVERS


@contextmanager
def tracked(used: Sequence[loggers.Logger], config: Config) -> Iterator[None]:
    """Around training: gives the run's settings to Weights & Biases and MLflow, and ends the run in the first.

    Lightning leaves that run open, and the next job of a sweep would log into it. One that the user opened stays.
    """
    was_open = getattr(sys.modules.get("wandb"), "run", None) is not None
    for logger in used:
        if isinstance(logger, loggers.WandbLogger | loggers.MLFlowLogger):
            logger.log_hyperparams(config)
    try:
        yield
    finally:
        for logger in used:
            if isinstance(logger, _WandbRun) and not was_open:
                logger.experiment.finish()


def make_loggers(wanted: Any, folder: Path | None, run: str = "") -> list[loggers.Logger]:
    """From names, mappings with a name and options, or Lightning loggers. `run` names the run within its folder."""
    return _made("logger", LOGGERS, wanted, loggers.Logger, {"folder": folder, "run": run})


def make_callbacks(wanted: Any, folder: Path | None) -> list[Callback]:
    """From names, mappings with a name and options, or Lightning callbacks."""
    return _made("callback", CALLBACKS, wanted, Callback, {"folder": folder})


def _made(kind: str, table: Mapping[str, Any], wanted: Any, base: type, offered: dict[str, Any]) -> list[Any]:
    """A factory is also given those of the `offered` values that it has a keyword for."""
    made = []
    for item in listed(wanted) if wanted else []:
        if isinstance(item, str | Mapping):
            options = given(item) if isinstance(item, Mapping) else {"name": item}
            name = options.pop("name", None)
            factory: Callable[..., Any] = choose(kind, name, named(kind, table))
            takes = {key: value for key, value in offered.items() if key in accepted(factory)}
            if None in takes.values():
                raise BdrisError(f"The {kind} {name} writes files, so it needs a folder. Give folder=.")
            try:
                item = construct(f"the {name} {kind}", factory, options | takes)
            except ModuleNotFoundError as error:
                raise BdrisError(f"The {kind} {name} is not installed. {error}") from error
        if not isinstance(item, base):
            raise BdrisError(
                f"One {kind} is {brief(item)}. Give a name, or an instance of Lightning's {base.__name__}."
            )
        made.append(item)
    return made
