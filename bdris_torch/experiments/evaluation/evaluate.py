"""`evaluate`: Monte Carlo curves from Python."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.evaluation.bench import Bench, Entry, name_of
from bdris_torch.experiments.evaluation.comparison import line_up, run_comparison
from bdris_torch.experiments.evaluation.entries import entry_of, name_of_receiver, on_unseen_users
from bdris_torch.experiments.evaluation.frames import by_frame
from bdris_torch.experiments.evaluation.monte_carlo import Budget, Stage
from bdris_torch.experiments.evaluation.rivals import rival_entries
from bdris_torch.experiments.evaluation.steering import Steering
from bdris_torch.experiments.results import Plots, Results
from bdris_torch.experiments.runs.fingerprint import Architecture, Weights
from bdris_torch.experiments.runs.folders import Run
from bdris_torch.experiments.runs.identity import Objects, files_named_in, link_objects, registered_in
from bdris_torch.experiments.settings import Config, cell, flat, given, listed, snr_points
from bdris_torch.experiments.splits import note_users
from bdris_torch.files.description import describe
from bdris_torch.files.origin import learned_a_design
from bdris_torch.registry import construct
from bdris_torch.system.design import Design
from bdris_torch.system.simulator import Simulator

Receiver = nn.Module | str | tuple[nn.Module | str, Design | str] | Mapping[str, Any]


def evaluate(
    receivers: Mapping[str, Receiver] | Sequence[Receiver] | nn.Module | str,
    simulator: Simulator | Sequence[Simulator] | None = None,
    *,
    snr_db: float | Sequence[float] | None = None,
    trials: int = 1000,
    min_errors: int | None = None,
    frames: int | None = None,
    rivals: bool | Sequence[str] = False,
    known_noise: bool = True,
    rate: bool | Mapping[str, Any] = False,
    force: bool = False,
    folder: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Results:
    """Run receivers on the same simulated trials, and return their errors at each SNR.

    Modules run in eval mode. If anything compared may have learned from a `Bank`, the test uses only the bank's
    test users; give the simulator `bank.part(...)` to choose others.

    Args:
        receivers: a mapping from labels to receivers, or a list of receivers. Each is a module; a name that
            `bdris evaluate` knows, such as "tucker", "btals", "crb" or a rival's; a pair (receiver, design), as
            `train` and `load` return it; or a mapping such as {"name": "tucker", "layers": 3, "design": "dft"}.
        simulator: the link, by default the paper's. With a list of them, what differs becomes a column.
        snr_db: the points. By default the simulator's one SNR.
        trials: at each point. They are the simulator's batches 0, 1, 2 and so on. On a GPU the built-in methods get
            many batches in one call, as many as fit a receiver's `memory_mb`. Your own receiver gets each alone.
        min_errors: stop each receiver at a point once it has made so many symbol errors.
        frames: follow each trial over so many frames of a channel with a Doppler shift, with a row for each frame.
            A `Tracker` needs this. Its entry may give the "blocks" that it is sent in each frame after the first.
        rivals: True adds all the classical rivals of the first receiver. A list chooses among "paper",
            "equal_depth", "converged", "decided", "covariance_aware", "covariance_same_design", "gaussian_prior",
            "mixture_prior", "sparse_prior", "same_priors" and "bound". Those of `DataAided` are "known_rows" and
            "known_symbols".
        known_noise: tell the receivers the noise variance.
        rate: also steer the surface by each estimate and report the rate. A mapping may set "reciprocal",
            "water_filling", "coherence_slots", "setting_slots" and "credit".
        force: run a receiver that cannot be identified, which is otherwise refused.
        folder: where to write what `bdris evaluate` writes. The same call resumes a run there, and more trials
            extend it. A call that differs in anything else, code and weights included, is refused. By default
            nothing is written.
        overwrite: replace another run in that folder.
        progress: show a progress bar.
    """
    entries = _entries(receivers)
    entries += rival_entries(rivals, entries[0].receiver if entries else None)
    links = on_unseen_users(_simulators(simulator), entries)
    _warn_of_designs_left_behind(entries, links)
    objects = Objects(lambda: _entry_objects(entries) | link_objects(links))
    steering = None
    if rate:
        steering = construct("rate", Steering, rate if isinstance(rate, Mapping) else {})
    budget = Budget(trials, min_errors)
    stages = []
    for link, setting in zip(links, _differences(links), strict=True):
        methods = line_up(entries, Bench(link, name_of(link.design), known_noise, steering), force=force)
        stages.append(Stage(methods, _points(snr_db, link), budget, setting))
    of_each_frame = [one for stage in stages for one in by_frame(stage, frames)]
    note_users(*links)

    config = describe(links[0]) | {
        "receivers": [{"name": name_of_receiver(entry.receiver), "label": entry.label} for entry in entries],
        "snr_db": [stage.snr_db for stage in stages] if len(stages) > 1 else stages[0].snr_db,
        "trials": int(trials),
        "min_errors": None if min_errors is None else int(min_errors),
        "frames": None if frames is None else int(frames),
        "known_noise": known_noise,
        "rate": vars(steering) if steering else {},
        "vary": {key: [stage.setting[key] for stage in stages] for key in stages[0].setting},
    }
    run = Run(None if folder is None else Path(folder), config, objects=objects, overwrite=overwrite)
    return run_comparison(of_each_frame, run, Plots(), progress=progress)


def _entries(receivers: Any) -> list[Entry]:
    if isinstance(receivers, Mapping):
        return [entry_of(receiver, str(label)) for label, receiver in receivers.items()]
    is_pair = isinstance(receivers, tuple) and len(receivers) == 2 and isinstance(receivers[1], Design)
    if is_pair:
        return [entry_of(receivers)]
    return [entry_of(receiver) for receiver in listed(receivers)]


def _entry_objects(entries: list[Entry]) -> dict[str, object]:
    """What each entry consists of. A module's modes do not count, since it runs in eval mode."""
    objects: dict[str, object] = {}
    for entry in entries:
        receiver: object = entry.receiver
        if isinstance(receiver, nn.Module):
            objects[f"the weights of '{entry.label}'"] = Weights(receiver)
            receiver = Architecture(receiver)
        objects[f"the receiver '{entry.label}'"] = receiver, sorted(entry.options.items())
        objects[f"the design of '{entry.label}'"] = entry.design, entry.cal_blocks
        objects |= registered_in(entry.receiver, entry.options, entry.design) | files_named_in(entry.options)
    return objects


def _warn_of_designs_left_behind(entries: list[Entry], links: list[Simulator]) -> None:
    for entry in entries:
        if learned_a_design(entry.receiver) and entry.design is None and isinstance(links[0].design, str):
            message = (
                f"'{entry.label}' was trained together with a design, but runs on the simulator's "
                f"'{links[0].design}'. Give the pair (receiver, design)."
            )
            warnings.warn(message, BdrisWarning, stacklevel=3)


def _simulators(simulator: Any) -> list[Simulator]:
    links = [Simulator()] if simulator is None else listed(simulator)
    if not links or not all(isinstance(link, Simulator) for link in links):
        raise BdrisError(f"simulator is a {type(simulator).__name__}; give a bd.Simulator, or a list of them.")
    return links


def _differences(links: list[Simulator]) -> list[Config]:
    """For each simulator, the settings in which the simulators differ, and its number if those do not suffice."""
    settings = [given(flat(describe(link))) for link in links]
    keys = dict.fromkeys(key for setting in settings for key in setting)
    differing = [key for key in keys if len({str(setting.get(key)) for setting in settings}) > 1]
    found = [{key: cell(setting.get(key)) for key in differing} for setting in settings]
    tells_all_apart = len({str(setting) for setting in found}) == len(links)
    if not tells_all_apart:
        return [setting | {"simulator": number} for number, setting in enumerate(found)]
    return found


def _points(snr_db: Any, link: Simulator) -> list[float]:
    if snr_db is None and len(set(listed(link.snr_db))) > 1:
        raise BdrisError(f"The simulator draws its SNR from {link.snr_db}. Give the points, as in snr_db=[0, 10, 20].")
    return snr_points(link.snr_db if snr_db is None else snr_db)
