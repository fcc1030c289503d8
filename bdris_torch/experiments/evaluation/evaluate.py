"""`evaluate`: Monte Carlo curves from Python."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.evaluation.comparison import compare, line_up
from bdris_torch.experiments.evaluation.lineup import BEST, Bench, Entry, name_of
from bdris_torch.experiments.evaluation.methods import Steering
from bdris_torch.experiments.evaluation.monte_carlo import Budget, Stage
from bdris_torch.experiments.evaluation.power import warn_of_power
from bdris_torch.experiments.evaluation.rivals import learns_from_channels, rival_entries
from bdris_torch.experiments.results import Plots, Results
from bdris_torch.experiments.runs.fingerprint import fingerprint
from bdris_torch.experiments.runs.folders import open_record
from bdris_torch.experiments.runs.record import Record
from bdris_torch.experiments.settings import Config, cell, flat, given, listed, snr_points
from bdris_torch.experiments.splits import held_out, note_users
from bdris_torch.files.description import describe
from bdris_torch.files.origin import learned_a_design, name_of_design
from bdris_torch.registry import construct
from bdris_torch.system.bank import Bank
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
        trials: at each point. They are the simulator's batches 0, 1, 2 and so on.
        min_errors: stop each receiver at a point once it has made so many symbol errors.
        rivals: True adds all the classical rivals of the first receiver. A list chooses among "paper",
            "equal_depth", "converged", "decided", "covariance_aware", "covariance_same_design", "gaussian_prior",
            "mixture_prior", "sparse_prior", "same_priors" and "bound".
        known_noise: tell the receivers the noise variance.
        rate: also steer the surface by each estimate and report the rate. A mapping may set "reciprocal",
            "water_filling" and "coherence_slots".
        force: run a receiver that cannot be identified, which is otherwise refused.
        folder: where to write what `bdris evaluate` writes. The same call resumes a run there, and more trials
            extend it. By default nothing is written.
        overwrite: replace another run in that folder.
        progress: show a progress bar.
    """
    entries = _entries(receivers)
    entries += rival_entries(rivals, entries[0].receiver if entries else None)
    links = _simulators(simulator, entries)
    _warn_of_designs_left_behind(entries, links)
    for entry in entries:
        warn_of_power(entry.design, f"The design of '{entry.label}'")
    for link in links:
        warn_of_power(link.design, "The simulator's design")
    steering = construct("rate", Steering, rate if isinstance(rate, Mapping) else {}) if rate else None
    budget, stages = Budget(trials, min_errors), []
    for link, setting in zip(links, _differences(links), strict=True):
        methods = line_up(entries, Bench(link, name_of(link.design), known_noise, steering), force=force)
        stages.append(Stage(methods, _points(snr_db, link), budget, setting))
    note_users(*links)

    config = describe(links[0]) | {
        "receivers": [{"name": _name(entry.receiver), "label": entry.label} for entry in entries],
        "snr_db": [stage.snr_db for stage in stages] if len(stages) > 1 else stages[0].snr_db,
        "trials": int(trials),
        "min_errors": min_errors and int(min_errors),
        "known_noise": known_noise,
        "rate": vars(steering) if steering else {},
        "vary": {key: [stage.setting[key] for stage in stages] for key in stages[0].setting},
    }
    inputs = [fingerprint(entries, [(link.design, link.channel, link.hardware) for link in links])]
    record = open_record(Record(None if folder is None else Path(folder), config, inputs), overwrite=overwrite)
    results = compare(stages, record, Plots(), progress=progress)
    if record.folder is not None:
        from bdris_torch.experiments.reporting.board import log_results

        log_results(record.rows(), record.identity(), record.folder / "tensorboard")
    return results


def _entries(receivers: Any) -> list[Entry]:
    if isinstance(receivers, Mapping):
        return [_entry(receiver, str(label)) for label, receiver in receivers.items()]
    is_pair = isinstance(receivers, tuple) and len(receivers) == 2 and isinstance(receivers[1], Design)
    return [_entry(receiver, None) for receiver in ([receivers] if is_pair else listed(receivers))]


def _entry(what: Any, label: str | None) -> Entry:
    if isinstance(what, tuple) and len(what) == 2:
        what = {"name": what[0], "design": what[1]}
    options = dict(what) if isinstance(what, Mapping) else {"name": what}
    receiver, design = options.pop("name", None), options.pop("design", None)
    if isinstance(receiver, type) or not (isinstance(receiver, str) or callable(receiver)):
        raise BdrisError(f'{receiver!r} is not a receiver. Give a module such as bd.Tucker(), or a name such as "crb".')
    if not isinstance(design, Design | str | None):
        raise BdrisError(f"The design of {_name(receiver)} is a {type(design).__name__}; give a bd.Design or a name.")
    label, cal_blocks = label or str(options.pop("label", _name(receiver))), options.pop("cal_blocks", None)
    if options and not isinstance(receiver, str):
        raise BdrisError(f"'{label}' is a module already, so {', '.join(options)} cannot apply. Build it with them.")
    design_name = name_of_design(receiver, design) if isinstance(design, Design) else None
    return Entry(label, receiver, options, design, design_name, cal_blocks)


def _warn_of_designs_left_behind(entries: list[Entry], links: list[Simulator]) -> None:
    for entry in entries:
        if learned_a_design(entry.receiver) and entry.design is None and isinstance(links[0].design, str):
            message = (
                f"'{entry.label}' was trained together with a design, but runs on the simulator's "
                f"'{links[0].design}'. Give the pair (receiver, design)."
            )
            warnings.warn(message, BdrisWarning, stacklevel=3)


def _name(receiver: object) -> str:
    return receiver if isinstance(receiver, str) else getattr(receiver, "__name__", type(receiver).__name__)


def _simulators(simulator: Any, entries: list[Entry]) -> list[Simulator]:
    links = [Simulator()] if simulator is None else listed(simulator)
    if not links or not all(isinstance(link, Simulator) for link in links):
        raise BdrisError(f"simulator is a {type(simulator).__name__}; give a bd.Simulator, or a list of them.")
    if learned := any(map(_may_have_learned, entries)):
        for users in {link.channel.users for link in links if isinstance(link.channel, Bank)} - {None, "test"}:
            message = f"On bank.part('{users}'), whatever learned from this bank meets users it has seen."
            warnings.warn(f"{message} Give the whole bank, or its part 'test'.", BdrisWarning, stacklevel=3)
    learned = learned or any(isinstance(link.design, Design) for link in links)
    return [held_out(link) for link in links] if learned else links


def _may_have_learned(entry: Entry) -> bool:
    if isinstance(entry.design, Design) or entry.design == BEST:
        return True
    if isinstance(entry.receiver, str):
        return learns_from_channels(entry.receiver, entry.options)
    return not isinstance(entry.receiver, nn.Module) or bool(entry.receiver.state_dict())


def _differences(links: list[Simulator]) -> list[Config]:
    """For each simulator, the settings in which the simulators differ; its place in the list if that is all."""
    settings = [given(flat(describe(link))) for link in links]
    keys = dict.fromkeys(key for setting in settings for key in setting)
    differing = [key for key in keys if len({str(setting.get(key)) for setting in settings}) > 1]
    found = [{key: cell(setting.get(key)) for key in differing} for setting in settings]
    if len({str(setting) for setting in found}) < len(links):
        return [setting | {"simulator": number} for number, setting in enumerate(found)]
    return found


def _points(snr_db: Any, link: Simulator) -> list[float]:
    if snr_db is None and len(set(listed(link.snr_db))) > 1:
        raise BdrisError(f"The simulator draws its SNR from {link.snr_db}. Give the points, as in snr_db=[0, 10, 20].")
    return snr_points(link.snr_db if snr_db is None else snr_db)
