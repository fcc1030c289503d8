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
from tqdm.auto import tqdm

from bdris_torch.errors import BdrisError, choose, require_count
from bdris_torch.experiments.stopping import Terminated, terminate
from bdris_torch.experiments.training.checkpoints import CHECKPOINT, Keeper, PlainCheckpoints
from bdris_torch.experiments.training.data import TrainingData
from bdris_torch.experiments.training.module import VALIDATION_LOSS, Learner
from bdris_torch.experiments.training.ranks import MEETING_PLACE, LocalDDP, require_ranks
from bdris_torch.registry import accepted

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


class StopAtOnce(Callback):
    """Puts our answer to SIGTERM in the place of Lightning's, which exits with the code of a success and can leave
    ranks waiting for each other. Nothing is lost that the last checkpoint cannot give again."""

    def on_sanity_check_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, terminate)

    def on_train_start(self, *_: Any) -> None:
        self.on_sanity_check_start()


class Progress(Callback):
    """One bar for the whole run, in a terminal or a notebook."""

    def on_train_start(self, trainer: Trainer, _: Any) -> None:
        steps, silent = trainer.estimated_stepping_batches, not trainer.is_global_zero
        self.bar = tqdm(total=steps, initial=trainer.global_step, unit="step", leave=False, disable=silent)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step % 10 == 0:
            shown = {name: trainer.callback_metrics.get(name) for name in ("loss/train", VALIDATION_LOSS)}
            self.bar.set_postfix({name: float(v) for name, v in shown.items() if v is not None}, refresh=False)
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


def make_trainer(steps: int, device: torch.device, folder: Path | None, options: Mapping[str, Any]) -> Trainer:
    """`options` are the Trainer's own arguments. Nothing is written yet, and what cannot work is refused."""
    require_count("steps", steps, high=10**9)
    options = dict(options)
    for key in options:
        choose("argument of the Trainer", key, dict.fromkeys(accepted(Trainer)))
        if key in TAKEN:
            raise BdrisError(f"The Trainer's {key} cannot be set here. Use {TAKEN[key]}.")
    for key in options.keys() & {"accumulate_grad_batches", "limit_train_batches", "max_epochs", "log_every_n_steps"}:
        if options[key] is not None and not (isinstance(options[key], float) and 0 < options[key] <= 1):
            require_count(f"The Trainer's {key}", options[key])
    devices, nodes = options.pop("devices", 1), options.pop("num_nodes", 1)
    require_count("devices", devices)
    require_count("nodes", nodes)
    require_ranks(devices, nodes, device)
    if isinstance(strategy := options.get("strategy", "ddp" if devices * nodes > 1 else None), str):
        options["strategy"] = LocalDDP(find_unused_parameters=choose("strategy", strategy, STRATEGIES))
    if isinstance(profiler := options.get("profiler"), str):
        place: Any = {"dirpath": folder / "profiler_log", "filename": "profile"} if folder else {}
        options["profiler"] = choose("profiler", profiler, PROFILERS)(**place)
    checkpoint = None if folder is None or options.get("fast_dev_run") else folder / CHECKPOINT
    callbacks = [*options.pop("callbacks", ()), *[Progress()] * options.pop("enable_progress_bar", True)]
    _require_inputs(callbacks, options)
    usual: dict[str, Any] = {
        "logger": False,
        "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
        "enable_model_summary": False,
        "num_sanity_val_steps": -1,  # the untrained weights compete too
        "use_distributed_sampler": False,
        "plugins": [PlainCheckpoints()],
    }
    with _quietly(options):
        return Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index and devices == 1 else devices,
            num_nodes=nodes,
            max_steps=steps,
            callbacks=[*callbacks, StopAtOnce(), Keeper(checkpoint)],
            default_root_dir=folder or tempfile.gettempdir(),
            enable_progress_bar=False,
            **usual | options,
        )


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
        ended = stored.get("callbacks", {}).get("Keeper", {}).get("finished_with", 0)
        learner.on_load_checkpoint(stored)
        if max(ended, stored["global_step"]) >= trainer.max_steps:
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
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) * in_main}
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
