"""Methods that choose how long to train, so that each is compared at its best."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from bdris_torch.errors import BdrisError, unknown
from bdris_torch.experiments.evaluation.baselines import Perfect
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.settings import listed

LENGTHS = ("K", "T", "blocks")
"""The options of an entry that may be lists. The last is a pilot-assisted method's."""
OWN_SIGNAL = ("fresh_symbols", "modulation", "pilot_rows")
"""What the option `system` of an entry may change. These may be lists too. None of them changes the channels."""

log = logging.getLogger(__name__)


@dataclass(eq=False)
class AtItsBestLength(Method):
    """At each SNR, the candidate whose rate net of training is highest on the validation trials.

    They are tried from the shortest. One that would lose even with perfect knowledge is passed over.
    """

    candidates: list[Method]

    @property
    def uses_truth(self) -> bool:
        return self.candidates[0].uses_truth

    def cost(self) -> dict[str, Any]:
        return self.candidates[0].cost()

    def at(self, snr_db: float) -> Method:
        link = self.simulator
        tried: list[Method] = []
        rates: list[float] = []
        perfect = Perfect(self.label, link, "none", link.system.Q, steering=self.steering).validated("rate", snr_db)
        for candidate in sorted(self.candidates, key=lambda one: one.cost()["slots"]):
            if rates and candidate.highest_net_rate(perfect) < max(rates):
                continue
            tried.append(candidate.at(snr_db))
            rates.append(tried[-1].validated("net_rate", snr_db))
        best = tried[rates.index(max(rates))]
        slots = best.cost()["slots"] // best.simulator.system.I
        log.info(f"At {snr_db:g} dB '{self.label}' does best with {slots} slots of training in a frame.")
        return best


def of_best_length(options: Mapping[str, Any], build: Callable[[dict[str, Any]], Method]) -> Method:
    """The method that `build` makes from some lengths; if any is a list, the best of all that can be identified."""
    lists = {name: listed(options[name]) for name in LENGTHS if options.get(name) is not None}
    lists |= {name: listed(values) for name, values in _own_signal(options).items()}
    methods = [build(dict(zip(lists, values, strict=True))) for values in product(*lists.values())]
    if not methods:
        raise BdrisError(f"The lengths {lists} hold an empty list. Give each at least one value.")
    first = methods[0]
    if len(methods) == 1:
        return first
    if first.steering is None:
        raise BdrisError(f"'{first.label}' chooses its length by the net rate; pass rate.measure=true (rate=True).")
    able = [method for method in methods if method.is_identifiable()]
    if not able:
        raise BdrisError(f"'{first.label}' cannot be identified with any of the lengths {lists}. Add longer ones.")
    return AtItsBestLength(first.label, able[0].simulator, first.design_name, able, steering=first.steering)


def _own_signal(options: Mapping[str, Any]) -> Mapping[str, Any]:
    changes = options.get("system") or {}
    if not isinstance(changes, Mapping):
        raise BdrisError(f"An entry's system is {changes!r}; give what differs, as in system:{{fresh_symbols:block}}.")
    for name in changes:
        if name not in OWN_SIGNAL:
            raise unknown("key of an entry's system", name, OWN_SIGNAL)
    return changes
