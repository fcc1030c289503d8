"""Running a comparison, for `evaluate`, `bdris evaluate` and the closing test of `bdris train` alike."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from bdris_torch.errors import BdrisError, BdrisWarning, unknown
from bdris_torch.experiments.evaluation.bench import Bench, Entry
from bdris_torch.experiments.evaluation.identifiable import after_the_rank_test, require_identifiable
from bdris_torch.experiments.evaluation.lineup import kinds, method_of
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.monte_carlo import Stage, simulate
from bdris_torch.experiments.evaluation.replay import changed_methods
from bdris_torch.experiments.evaluation.rivals import RIVALS, is_rival, learns_from_channels, rival_of
from bdris_torch.experiments.evaluation.semi_blind import SemiBlind
from bdris_torch.experiments.results import Plots, Results
from bdris_torch.experiments.runs.folders import Run
from bdris_torch.experiments.runs.record import Record
from bdris_torch.experiments.settings import Listing
from bdris_torch.experiments.unknowns import warn_if_mismatched


def line_up(entries: Sequence[Entry], bench: Bench, *, force: bool | None = False) -> list[Method]:
    """A method for each entry. Rivals are matched to the first semi-blind receiver that is not one of them.

    A method that cannot be identified is refused, or with `force` warned of; None skips that test.
    """
    _require_names_and_labels(entries)
    own = {entry.label: method_of(entry, bench) for entry in entries if not is_rival(entry)}
    if force is not None:
        for method in own.values():
            require_identifiable(method, force=force)
        receivers = [method.receiver for method in own.values() if isinstance(method, SemiBlind)]
        warn_if_mismatched(receivers, bench.simulator)

    rivals = {}
    if len(own) < len(entries):
        subject = _subject(list(own.values()), bench, force=bool(force))
        with after_the_rank_test():
            rivals = {entry.label: rival_of(subject, entry, bench) for entry in entries if is_rival(entry)}

    methods = []
    for entry in entries:
        found = own.get(entry.label) or rivals[entry.label]
        if found is not None:
            methods.append(replace(found, is_replayable=_is_replayable(entry)))
            _warn_if_no_time_is_left(found)
    if not methods:
        raise BdrisError("None of these rivals can run here. List a receiver before them.")
    return methods


def run_comparison(
    stages: list[Stage], run: Run, plots: Plots, *, listing: Listing | None = None, progress: bool = True
) -> Results:
    """Open the run's folder, simulate what that lacks, and write the figures and the TensorBoard events there."""
    earlier = run.unverified_earlier()
    if earlier is not None:
        with after_the_rank_test():
            changed = changed_methods(stages, earlier)
        if changed:
            raise run.refusal([f"what '{label}' gives on the same trials" for label in changed])
    run.open()
    with run.working():
        results = compare(stages, run.record, plots, progress=progress)
    log_to_tensorboard(run.record, listing)
    return results


def compare(stages: list[Stage], record: Record, plots: Plots, *, progress: bool = True) -> Results:
    """Simulate what the record lacks, and draw the figures if it has a folder."""
    with after_the_rank_test():
        simulate(stages, record, progress=progress)
    record.complete = True
    record.save()
    if record.folder is not None:
        plots.save(record.rows(), record.folder)
    return Results(record)


def log_to_tensorboard(record: Record, listing: Listing | None) -> None:
    if record.folder is not None:
        from bdris_torch.experiments.reporting.board import log_results  # TensorBoard is slow to import

        log_results(record.rows(), record.identity(), record.folder / "tensorboard", listing)


def _require_names_and_labels(entries: Sequence[Entry]) -> None:
    known = [*kinds(), *RIVALS]
    for entry in entries:
        if isinstance(entry.receiver, str) and entry.receiver not in known:
            raise unknown("receiver", entry.receiver, known)
    labels = [entry.label for entry in entries]
    if not labels or len(set(labels)) < len(labels):
        raise BdrisError(
            f"The receivers are labelled {labels}; give at least one, each with its own label, as in "
            "receivers=[tucker,{name:tucker,layers:3,label:shallow}]."
        )


def _subject(methods: list[Method], bench: Bench, *, force: bool) -> SemiBlind:
    """The receiver that rivals are matched to: the first semi-blind one, or else the classical one of this signal."""
    for method in methods:
        if isinstance(method, SemiBlind):
            return method
    name = "data_aided" if bench.simulator.system.fresh_blocks else "tucker"
    classical = method_of(Entry(name, name), bench)
    assert isinstance(classical, SemiBlind)
    require_identifiable(classical, force=force)
    return classical


def _is_replayable(entry: Entry) -> bool:
    if not isinstance(entry.receiver, str) or entry.receiver == "equal_depth":
        return True
    return not learns_from_channels(entry.receiver, entry.options)


def _warn_if_no_time_is_left(method: Method) -> None:
    slots = method.cost()["slots"] // method.simulator.system.I
    if method.steering and slots >= method.steering.coherence_slots and not method.worth_of_a_bit():
        message = (
            f"{method.label} trains for {slots} slots of a frame, which leaves none of rate.coherence_slots="
            f"{method.steering.coherence_slots} for data. Its net rate is zero."
        )
        warnings.warn(message, BdrisWarning, stacklevel=3)
