"""A comparison frame by frame. Each frame is a stage, and so the frames become an axis of the results."""

from dataclasses import dataclass, field, replace
from typing import Any

from bdris_torch.errors import BdrisError, require_count
from bdris_torch.experiments.evaluation.calls import of_each_span
from bdris_torch.experiments.evaluation.lengths import AtItsBestLength
from bdris_torch.experiments.evaluation.measures import Measures
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.monte_carlo import Stage
from bdris_torch.experiments.evaluation.spans import Draws, Span
from bdris_torch.experiments.evaluation.tracking import NEEDS_FRAMES, Tracking
from bdris_torch.system.motion import require_motion

MOST_FRAMES = 10_000


def by_frame(stage: Stage, frames: int | None) -> list[Stage]:
    """A stage for each call that so many frames take, labelled by its first frame. With None, the stage as it is."""
    for method in stage.methods:
        if isinstance(method, AtItsBestLength) and isinstance(method.candidates[0], Tracking):
            raise BdrisError(f"{method.label} cannot choose among lengths. Give a tracker for each, with its label.")
        if frames is None and isinstance(method, Tracking):
            raise BdrisError(NEEDS_FRAMES)
    if frames is None:
        return [stage]

    require_count("frames", frames, high=MOST_FRAMES)
    link = stage.methods[0].simulator
    require_motion(link.channel)
    firsts = range(0, frames, link.system.I)
    journeys = [Journey(method, firsts) for method in stage.methods]
    stages = []
    for call, frame in enumerate(firsts):
        methods: list[Method] = [journey.at_call(call) for journey in journeys]
        stages.append(stage._replace(methods=methods, setting={"frame": frame} | stage.setting))
    return stages


@dataclass(eq=False)
class Journey:
    """One method over all frames.

    Trials are taken through all of them when the first stage asks, and their measures wait for their stages. That
    takes far less memory than keeping a tracker's state for every trial.

    Attributes:
        firsts: the first frame of each call.
        tuned: the method as it runs at each SNR.
        waiting: measures, by SNR, span and call.
    """

    method: Method
    firsts: range
    tuned: dict[float, Method] = field(default_factory=dict)
    waiting: dict[tuple[float, Span, int], Measures] = field(default_factory=dict)

    def at_call(self, call: int, snr_db: float | None = None) -> "AtFrame":
        """The method of one stage. Given an SNR, it has made any choice of design or length for that."""
        method = self.method if snr_db is None else self._at(snr_db)
        if isinstance(method, Tracking):
            method = replace(method, call=call)
        described = method.label, method.simulator, method.design_name
        return AtFrame(*described, method, self, call, recipe=self.method.recipe, is_replayable=False)

    def measures(self, draws: Draws, spans: list[Span], call: int) -> list[Measures]:
        """Those of each span at one call."""
        missing = [span for span in spans if (draws.snr_db, span, call) not in self.waiting]
        if missing:
            self._travel(draws, missing, call)
        return [self.waiting.pop((draws.snr_db, span, call)) for span in spans]

    def _at(self, snr_db: float) -> Method:
        if snr_db not in self.tuned:
            self.tuned[snr_db] = self.method.at(snr_db)
        return self.tuned[snr_db]

    def _travel(self, draws: Draws, spans: list[Span], wanted: int) -> None:
        """Measure the calls from the `wanted` one on. A resumed run needs the earlier ones only for a tracker."""
        method = self._at(draws.snr_db)
        first_call = wanted
        if isinstance(method, Tracking):
            method = replace(method, call=0)  # a copy, which has no state yet
            first_call = 0
        for call in range(first_call, len(self.firsts)):
            batch = draws.batch(method.simulator, spans, frame=self.firsts[call])
            measures = method.measure(batch, spans)
            if call >= wanted:
                for span, of_span in zip(spans, of_each_span(measures, spans), strict=True):
                    self.waiting[draws.snr_db, span, call] = of_span


@dataclass(eq=False)
class AtFrame(Method):
    """A method at one call of its `Journey`."""

    method: Method
    journey: Journey
    call: int

    @property
    def uses_truth(self) -> bool:
        return self.method.uses_truth

    def cost(self) -> dict[str, Any]:
        return self.method.cost()

    def at(self, snr_db: float) -> Method:
        return self.journey.at_call(self.call, snr_db)

    def batches_in_a_call(self) -> int:
        return self.method.batches_in_a_call()

    def _call(self, draws: Draws, spans: list[Span]) -> list[Measures]:
        return self.journey.measures(draws, spans, self.call)
