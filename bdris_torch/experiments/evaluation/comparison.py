"""Running a comparison: from entries to methods, and from stages to results and a folder."""

import warnings
from collections.abc import Sequence

from bdris_torch.errors import BdrisError, BdrisWarning, unknown
from bdris_torch.experiments.evaluation.identifiable import after_the_rank_test, require_identifiable
from bdris_torch.experiments.evaluation.lineup import Bench, Entry, kinds, method_of
from bdris_torch.experiments.evaluation.methods import Method, SemiBlind
from bdris_torch.experiments.evaluation.monte_carlo import Stage, simulate
from bdris_torch.experiments.evaluation.rivals import RIVALS, is_rival, rival_of
from bdris_torch.experiments.results import Plots, Results
from bdris_torch.experiments.runs.record import Record


def line_up(entries: Sequence[Entry], bench: Bench, *, force: bool | None = False) -> list[Method]:
    """A method for each entry. Rivals are matched to the first semi-blind receiver that is not one of them.

    A method that cannot be identified is refused, or with `force` warned of; None skips that test.
    """
    labels = [entry.label for entry in entries]
    if not labels or len(set(labels)) < len(labels):
        raise BdrisError(
            f"The receivers are labelled {labels}; give at least one, each with its own label, as in "
            "receivers=[tucker,{name:tucker,layers:3,label:shallow}]."
        )
    for entry in entries:
        if isinstance(entry.receiver, str) and entry.receiver not in (known := [*kinds(), *RIVALS]):
            raise unknown("receiver", entry.receiver, known)
    own = {entry.label: method_of(entry, bench) for entry in entries if not is_rival(entry)}
    if force is not None:
        for method in own.values():
            require_identifiable(method, force=force)
    subject = next((method for method in own.values() if isinstance(method, SemiBlind)), None)
    if subject is None and len(own) < len(entries):
        stand_in = method_of(Entry("tucker", "tucker"), bench)
        assert isinstance(stand_in, SemiBlind)
        require_identifiable(subject := stand_in, force=bool(force))
    methods = [own.get(entry.label) or (subject and rival_of(subject, entry, bench)) for entry in entries]
    if not any(methods):
        raise BdrisError("None of these rivals can run here. List a receiver before them.")
    for method in filter(None, methods):
        slots = method.cost()["slots"] // bench.simulator.system.I
        if method.steering and slots >= method.steering.coherence_slots:
            message = (
                f"{method.label} trains for {slots} slots of a frame, which leaves none of rate.coherence_slots="
                f"{method.steering.coherence_slots} for data. Its net rate is zero."
            )
            warnings.warn(message, BdrisWarning, stacklevel=2)
    return [method for method in methods if method]


def compare(stages: list[Stage], record: Record, plots: Plots, *, progress: bool = True) -> Results:
    """Simulate what the record lacks, and draw the figures if it has a folder."""
    with after_the_rank_test():
        simulate(stages, record, progress=progress)
    record.complete = True
    record.save()
    if record.folder is not None:
        plots.save(record.rows(), record.folder)
    return Results(record)
