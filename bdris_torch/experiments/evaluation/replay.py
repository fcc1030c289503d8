"""Checking a folder of release 0.1 or 0.2, which has no digests of the user's objects, by repeating some trials."""

import math

from bdris_torch.experiments.evaluation.monte_carlo import Stage, labels_of, simulate
from bdris_torch.experiments.runs.record import Point, Record

MOST_TRIALS = 1000
TOLERANCE_DB = 0.25
"""Of the median NMSE on the same trials. A run to convergence differs this little between releases."""
SAMPLING_TOLERANCE_DB = 1.0
"""If only some of the trials are repeated. The median of 1000 trials has a standard error of about 0.1 dB."""


def changed_methods(stages: list[Stage], earlier: Record) -> list[str]:
    """The labels of the methods that do not give again what the record holds for their first point."""
    stored = {point.place(): point for point in earlier.points if point.tally.histogram}
    changed = []
    for stage in stages:
        for method in stage.methods:
            places = [Point(labels_of(method, stage, snr_db)).place() for snr_db in stage.snr_db]
            points = [stored[place] for place in places if place in stored]
            if points and method.is_replayable and not _repeats(stage._replace(methods=[method]), points[0]):
                changed.append(method.label)
    return list(dict.fromkeys(changed))


def _repeats(stage: Stage, point: Point) -> bool:
    trials = min(point.tally.trials, MOST_TRIALS)
    budget = stage.budget.first(trials, stage.methods[0].simulator.batch_size)
    again = Record(None, {})
    simulate([stage._replace(snr_db=[point.labels["snr_db"]], budget=budget)], again, progress=False)
    then = point.row()["nmse_cascade_median_db"]
    now = again.points[0].row().get("nmse_cascade_median_db", math.nan)
    if max(then, now) < -100:  # both are exact, and differ by their rounding
        return True
    tolerance = TOLERANCE_DB if trials == point.tally.trials else SAMPLING_TOLERANCE_DB
    return math.isclose(then, now, abs_tol=tolerance)
