"""The test that closes `bdris train`: the learned model beside its rivals."""

from typing import Any

from torch import nn

from bdris_torch.cli.building.entries import entries_of
from bdris_torch.cli.building.link import Link
from bdris_torch.cli.config.settings import Train
from bdris_torch.experiments.evaluation.bench import Bench, Entry
from bdris_torch.experiments.evaluation.comparison import line_up
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.rivals import RIVALS, is_rival, usual_rivals
from bdris_torch.experiments.settings import listed, receiver_entries
from bdris_torch.files.models import Model
from bdris_torch.files.origin import DESIGN_PARTS
from bdris_torch.system.design import Design

Pair = tuple[nn.Module, Design]


def closing_methods(s: Train, link: Link, trained: Pair, untrained: Pair, *, rehearsal: bool = False) -> list[Method]:
    """The methods of the closing test. A rehearsal before training builds the user's own, to find their faults."""
    moved = set(listed(s.learn)) & set(DESIGN_PARTS)
    learned = Entry("learned", trained[0], design=trained[1], design_name="learned" if moved else link.design_name)
    rivals = _rivals(s, link._replace(model=Model(*trained, {})), untrained)
    if rehearsal:
        rivals = [entry for entry in rivals if not is_rival(entry)]
    bench = Bench(link.simulator, link.design_name, s.known_noise)
    return line_up([learned, *rivals], bench, force=s.force if rehearsal else None)


def rival_list(rivals: Any) -> list[Any] | None:
    """The setting `rivals` as a list, or None for the usual ones."""
    if rivals in (None, True):
        return None
    if rivals in (False, "none"):
        return []
    return listed(rivals)


def usual_closing_rivals(receiver: nn.Module) -> list[str]:
    return ["untrained", *usual_rivals(receiver)]


def _rivals(s: Train, link: Link, untrained: Pair) -> list[Entry]:
    """The untrained model, the named rivals under their usual labels, and any other as `evaluate` takes it."""
    receiver, design = untrained
    entries = []
    for entry in receiver_entries(usual_closing_rivals(receiver) if s.rivals is None else s.rivals):
        name = str(entry.get("name"))
        if entry == {"name": "untrained"}:
            entries.append(Entry("untrained", receiver, design=design, design_name=link.design_name))
        elif name in RIVALS:
            entries += entries_of([{"label": RIVALS[name].label} | entry], {}, link)
        else:
            entries += entries_of([entry], {}, link)
    return entries
