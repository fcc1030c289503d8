"""Lightning's trainer as this project needs it: checked options, one progress bar, and honest interruptions."""

import logging
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, LearningRateMonitor
from lightning.pytorch.profilers import AdvancedProfiler, PyTorchProfiler, SimpleProfiler

from bdris_torch.errors import BdrisError, choose, require_count
from bdris_torch.experiments.progress import Progress
from bdris_torch.experiments.runs.identity import duration
from bdris_torch.experiments.settings import given
from bdris_torch.experiments.stopping import Terminated, terminate
from bdris_torch.experiments.training.checkpoints import CHECKPOINT, Keeper, PlainCheckpoints, has_ended
from bdris_torch.experiments.training.data import TrainingData
from bdris_torch.experiments.training.extras import make_callbacks, make_loggers
from bdris_torch.experiments.training.module import VALIDATION_LOSS, Learner
from bdris_torch.experiments.training.ranks import MEETING_PLACE, LocalDDP, require_ranks
from bdris_torch.registry import accepted, require_clear_flags

PROFILERS = {"simple": SimpleProfiler, "advanced": AdvancedProfiler, "pytorch": PyTorchProfiler}
STRATEGIES = {"ddp": False, "ddp_find_unused_parameters_true": True}
TAKEN = {
    "max_steps": "steps",
    "default_root_dir": "folder",
    "accelerator": "the simulator's device",
    "precision": "the simulator's dtype",
    "gradient_clip_val": "clip",
    "val_check_interval": "validate_every",
    "check_val_every_n_epoch": "validate_every",
    "limit_test_batches": "the trials of the test",
    **dict.fromkeys(
        ("overfit_batches", "gradient_clip_algorithm", "limit_predict_batches", "use_distributed_sampler"),
        "a Trainer of your own, in Python",
    ),
}
"""Arguments of the Trainer that something else sets, or that would change nothing here."""
COUNTS = {
    "accumulate_grad_batches": (1, 10**5),
    "limit_train_batches": (1, 10**9),
    "limit_val_batches": (0, 10**5),
    "max_epochs": (1, 10**9),
    "log_every_n_steps": (1, 10**9),
}
"""Arguments of the Trainer that count something, with their lowest and highest values."""


class StopAtOnce(Callback):
    """Puts our answer to SIGTERM in the place of Lightning's, which exits with the code of a success and can leave
    ranks waiting for each other. Nothing is lost that the last checkpoint cannot give again."""

    def on_sanity_check_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, terminate)

    def on_train_start(self, *_: Any) -> None:
        self.on_sanity_check_start()


class ShowProgress(Callback):
    """One bar for the whole run."""

    def __init__(self) -> None:
        self.bar = Progress(1, shown=False)

    def on_train_start(self, trainer: Trainer, _: Any) -> None:
        self.bar = Progress(trainer.estimated_stepping_batches, done=trainer.global_step, shown=trainer.is_global_zero)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step % 10 == 1:  # reading a loss waits for the device
            losses = given({name: trainer.callback_metrics.get(name) for name in ("loss/train", VALIDATION_LOSS)})
            self.bar.describe(" ".join(f"{name}={float(value):.2f}" for name, value in losses.items()))
        self.bar.advance_to(trainer.global_step)

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.bar.close()


def make_trainer(
    steps: int,
    device: torch.device,
    folder: Path | None,
    options: Mapping[str, Any],
    *,
    validate_every: int,
    run_name: str = "",
) -> Trainer:
    """The trainer of `train` and of `bdris train`. Nothing is written yet, and what cannot work is refused.

    Args:
        steps: of the optimiser.
        device: the simulator's.
        folder: the run's, for the checkpoint and the logs.
        options: the Trainer's own arguments. Its "logger" and "callbacks" may also be names, or mappings with a name.
        validate_every: the steps between two validations.
        run_name: names the run within a sweep, for the loggers.
    """
    require_count("steps", steps, high=10**9)
    _require_options(options)
    options = dict(options)
    devices, nodes = options.pop("devices", 1), options.pop("num_nodes", 1)
    require_ranks(devices, nodes, device)

    strategy = options.get("strategy", "ddp" if devices * nodes > 1 else None)
    if isinstance(strategy, str):
        options["strategy"] = LocalDDP(find_unused_parameters=choose("strategy", strategy, STRATEGIES))
    if isinstance(options.get("profiler"), str):
        place: Any = {"dirpath": folder / "profiler_log", "filename": "profile"} if folder else {}
        options["profiler"] = choose("profiler", options["profiler"], PROFILERS)(**place)
    options["logger"] = make_loggers(options.get("logger"), folder, run_name) or False

    callbacks = make_callbacks(options.pop("callbacks", ()), folder)
    _require_inputs(callbacks, options)
    if options.pop("enable_progress_bar", True):
        callbacks.append(ShowProgress())
    checkpoint = None if folder is None or options.get("fast_dev_run") else folder / CHECKPOINT
    usual: dict[str, Any] = {
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_model_summary": False,
        "log_every_n_steps": min(10, validate_every),
        "num_sanity_val_steps": -1,  # the untrained weights compete too
        "use_distributed_sampler": False,
        "plugins": [PlainCheckpoints()],
    }
    with _quietly(options):
        return Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index and devices == 1 else devices,
            num_nodes=nodes,
            max_steps=int(steps),
            callbacks=[*callbacks, StopAtOnce(), Keeper(checkpoint)],
            default_root_dir=folder or tempfile.gettempdir(),
            enable_progress_bar=False,
            **usual | options,
        )


def _require_options(options: Mapping[str, Any]) -> None:
    require_clear_flags(Trainer, options)
    for key, value in options.items():
        choose("argument of the Trainer", key, dict.fromkeys(accepted(Trainer)))
        if key in TAKEN:
            raise BdrisError(f"The Trainer's {key} cannot be set here. Use {TAKEN[key]}.")
        is_share = key.startswith("limit_") and isinstance(value, float) and 0 < value <= 1
        is_off = key == "limit_val_batches" and value == 0
        if key in COUNTS and value is not None and not is_share and not is_off:
            require_count(f"The Trainer's {key}", value, *COUNTS[key])
    if options.get("max_time") is not None:
        duration(options["max_time"])


def _require_inputs(callbacks: list[Callback], options: Mapping[str, Any]) -> None:
    """Lightning would notice only once the run has begun."""
    for callback in callbacks:
        if isinstance(callback, LearningRateMonitor) and not options.get("logger"):
            raise BdrisError("The learning_rate callback needs a logger. Choose one, or drop the callback.")
        if isinstance(callback, EarlyStopping) and options.get("limit_val_batches") == 0:
            raise BdrisError("Early stopping watches the validation loss, so limit_val_batches cannot be 0.")


def fit(trainer: Trainer, learner: Learner, data: TrainingData, checkpoint: Path | None = None) -> None:
    """Train, or go on from a checkpoint. One from a run that had ended is only loaded."""
    if checkpoint is not None:
        stored = PlainCheckpoints().load_checkpoint(checkpoint)
        learner.on_load_checkpoint(stored)
        if has_ended(stored, trainer):
            learner.load_state_dict(stored["state_dict"])
            return
    idle = [] if learner.needs_receiver else [p for p in learner.receiver.parameters() if p.requires_grad]
    with tempfile.TemporaryDirectory() as scratch, _quietly({}), _interruptible(trainer), _frozen(idle):
        environment = getattr(trainer.strategy, "cluster_environment", None)
        if environment and not environment.creates_processes_externally:
            os.environ[MEETING_PLACE] = str(Path(scratch) / "ranks")
        trainer.fit(learner, datamodule=data, ckpt_path=checkpoint)
        if torch.distributed.is_initialized():
            trainer.strategy.barrier()
            torch.distributed.destroy_process_group()


@contextmanager
def _quietly(options: Mapping[str, Any]) -> Iterator[None]:
    """Without Lightning's advice, which does not apply to a simulator, and with its refusals as ours."""
    logs = [logging.getLogger(f"lightning.{name}.utilities") for name in ("pytorch", "fabric")]
    logs.append(logging.getLogger("lightning.pytorch.accelerators"))
    levels = [log.level for log in logs]
    try:
        for log in logs:
            log.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning|torch.optim")
            yield
    except MisconfigurationException as error:
        raise BdrisError(f"Lightning refuses these settings: {error}") from error
    except (TypeError, ValueError) as error:
        if isinstance(error, BdrisError) or not options:
            raise
        raise BdrisError(f"Lightning refuses these settings: {error}. Check the trainer's options.") from error
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


@contextmanager
def _interruptible(trainer: Trainer) -> Iterator[None]:
    """Lightning ends an interrupted run by leaving Python, and leaves Ctrl+C switched off."""
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        if trainer.received_sigterm:
            raise Terminated from error
        raise
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)


@contextmanager
def _frozen(parameters: list[torch.nn.Parameter]) -> Iterator[None]:
    """DDP would wait for the gradients of a receiver that the loss never calls."""
    for parameter in parameters:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in parameters:
            parameter.requires_grad_(True)
