"""Refusing a method that cannot be identified, with the number of blocks that would do."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from bdris_torch.analysis.identifiability import Verdict, smallest_blocks
from bdris_torch.errors import BdrisError, BdrisWarning, IdentifiabilityWarning, TrialWarning
from bdris_torch.experiments.evaluation.baselines import PilotAssisted
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.system.design import Design, Scattering
from bdris_torch.system.simulator import Simulator


def require_identifiable(method: Method, *, force: bool) -> None:
    """Refuse a method that cannot be identified, with the smallest K that could."""
    link = method.simulator
    verdict = method.verdict(link)
    if verdict is None or verdict.identifiable:
        return
    if isinstance(method, PilotAssisted):
        K, remedy = method.blocks, "Give it more blocks"
    else:
        K, remedy = link.system.K, more_blocks(method.verdict, link)
    refuse(f"{method.label} cannot be identified with K={K}", verdict, remedy, force)


def refuse(what: str, verdict: Verdict, remedy: str, force: bool) -> None:
    """Raise the error for a verdict against `what`; with `force`, only warn."""
    if not force:
        raise BdrisError(f"{what}: {verdict.reason}. {remedy}, or pass force=true to run it anyway.")
    warnings.warn(f"{what}: {verdict.reason}. It runs only because force=true.", BdrisWarning, stacklevel=2)


@contextmanager
def after_the_rank_test() -> Iterator[None]:
    """Silences what a receiver says of its design, which `refuse` has said, and of single trials, which it flags."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IdentifiabilityWarning)
        warnings.simplefilter("ignore", TrialWarning)
        yield


def smallest_K(judge: Callable[[Simulator], Verdict | None], link: Simulator) -> int | None:
    """The least K at which this kind of design passes; a design from a file is stood in for by a random one."""
    design = link.design
    if isinstance(design, Design):
        varies_within_groups = isinstance(design, Scattering) and design.groups < design.N
        design = "reciprocal" if varies_within_groups else "random"

    def works(K: int) -> bool:
        system = replace(link.system, K=K)
        verdict = judge(replace(link, system=system, design=design, cal_blocks=0, batch_size=1))
        return verdict is None or verdict.identifiable

    return smallest_blocks(works, 2 * link.system.M_T * link.system.N)


def more_blocks(judge: Callable[[Simulator], Verdict | None], link: Simulator) -> str:
    """The remedy for a link that cannot be identified."""
    K = smallest_K(judge, link)
    if K is None and link.system.K < link.system.fewest_blocks:  # the sizes may be too large for the search
        K = link.system.fewest_blocks
    if K is not None and K > link.system.K:
        return f"Raise K to {K} or more"
    if link.fixed_design.cal_blocks:
        return "K is enough, so raise cal_blocks"
    return "K is enough, so change the design"
