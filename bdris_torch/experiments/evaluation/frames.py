"""A comparison frame by frame. Each frame is a stage, and so the frames become an axis of the results."""

from dataclasses import dataclass, field, replace
from typing import Any

from bdris_torch.errors import BdrisError, require_count
from bdris_torch.experiments.evaluation.measures import Measures
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.monte_carlo import Stage
from bdris_torch.experiments.evaluation.tracking import NEEDS_FRAMES, Tracking
from bdris_torch.system.motion import require_motion
from bdris_torch.system.simulator import Batch

MOST_FRAMES = 10_000


def by_frame(stage: Stage, frames: int | None) -> list[Stage]:
    """A stage for each call that so many frames take, labelled by its first frame. With None, the stage as it is."""
    for method in stage.methods:
        if any(isinstance(one, Tracking) for one in getattr(method, "candidates", ())):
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
    return [
        stage._replace(methods=[one.at_call(call) for one in journeys], setting={"frame": frame} | stage.setting)
        for call, frame in enumerate(firsts)
    ]


@dataclass(eq=False)
class Journey:
    """One method over all frames.

    A batch is taken through all of them when the first stage asks for it, and its measures wait for their stages. That
    takes far less memory than keeping a tracker's state for every trial.

    Attributes:
        firsts: the first frame of each call.
        tuned: the method as it runs at each SNR.
        waiting: measures, by SNR, batch, trials and call.
    """

    method: Method
    firsts: range
    tuned: dict[float, Method] = field(default_factory=dict)
    waiting: dict[tuple, Measures] = field(default_factory=dict)

    def at_call(self, call: int, snr_db: float | None = None) -> "AtFrame":
        method = self.method if snr_db is None else self._at(snr_db)
        if isinstance(method, Tracking):
            method = replace(method, call=call)
        own: dict[str, Any] = {"recipe": self.method.recipe, "is_replayable": False}
        return AtFrame(method.label, method.simulator, method.design_name, method, self, call, snr_db, **own)

    def measures(self, snr_db: float, index: int, trials: range, call: int) -> Measures:
        if (snr_db, index, trials, call) not in self.waiting:
            self._travel(snr_db, index, trials, call)
        return self.waiting.pop((snr_db, index, trials, call))

    def _at(self, snr_db: float) -> Method:
        if snr_db not in self.tuned:
            self.tuned[snr_db] = self.method.at(snr_db)
        return self.tuned[snr_db]

    def _travel(self, snr_db: float, index: int, trials: range, wanted: int) -> None:
        """Measure the calls from the `wanted` one on. A resumed run needs the earlier ones only for a tracker."""
        method, first_call = self._at(snr_db), wanted
        if isinstance(method, Tracking):
            method, first_call = replace(method, call=0), 0
        for call in range(first_call, len(self.firsts)):
            batch = method.simulator.draw(index, snr_db=snr_db, frame=self.firsts[call])
            measures = method.measure(batch.select(slice(trials.start, trials.stop)), index, trials.start)
            if call >= wanted:
                self.waiting[snr_db, index, trials, call] = measures


@dataclass(eq=False)
class AtFrame(Method):
    """A method at one call of its `Journey`."""

    method: Method
    journey: Journey
    call: int
    snr_db: float | None

    @property
    def uses_truth(self) -> bool:
        return self.method.uses_truth

    def cost(self) -> dict[str, Any]:
        return self.method.cost()

    def at(self, snr_db: float) -> Method:
        return self.journey.at_call(self.call, snr_db)

    def measure(self, batch: Batch, index: int = 0, first: int = 0) -> Measures:
        """`batch` is of frame 0, and only tells which trials are wanted."""
        assert self.snr_db is not None
        return self.journey.measures(self.snr_db, index, range(first, first + len(batch.Y)), self.call)
