"""From what a user lists to the methods that a run compares. A new named method is one entry of `kinds`."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

from bdris_torch.analysis.bound import determines_composite
from bdris_torch.errors import BdrisError, BdrisWarning, choose, require_count, unknown
from bdris_torch.experiments.evaluation.baselines import Bound, Perfect, PilotAssisted, ZeroForcing
from bdris_torch.experiments.evaluation.bench import BEST, Bench, Entry, own_bench
from bdris_torch.experiments.evaluation.lengths import LENGTHS, of_best_length
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.semi_blind import AtItsBest, SemiBlind
from bdris_torch.experiments.evaluation.steering import Steering
from bdris_torch.experiments.evaluation.tracking import Tracking
from bdris_torch.experiments.names import build_receiver
from bdris_torch.experiments.settings import given
from bdris_torch.experiments.sites import fit_priors, known_channels
from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.files.models import require_alphabet
from bdris_torch.priors.fitting import second_moment
from bdris_torch.receivers.base import require_papers_model
from bdris_torch.receivers.covariance import CovarianceTucker
from bdris_torch.receivers.gauss_newton import GaussNewton
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.known_rows import KnownRowsAlone
from bdris_torch.receivers.names import offered_by, receivers, require_signal, structure
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.pilot_assisted import Btals, LeastSquares, RankOneFit
from bdris_torch.receivers.tracker import Tracker
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.registry import accepted, construct, require_clear_flags
from bdris_torch.system.simulator import Simulator
from bdris_torch.system.structure import diagonal_blocks

OF_COVARIANCE = ("layers", "tol", "max_sweeps", "backward_layers", "memory_mb", "direct", "offsets")
"""The options of the receiver "covariance"."""


class Kind(NamedTuple):
    """A named method. `build` makes it from its entry and its own bench, and `options` are those that it takes."""

    build: Callable[[Entry, Bench], Method]
    options: tuple[str, ...] = ()
    learns_from_channels: bool = False


def kinds() -> dict[str, Kind]:
    """Every method that has a name, the registered receivers included."""

    def made_by(factory: Callable[..., nn.Module], build: Callable[..., Method], *more: str) -> Kind:
        return Kind(partial(build, factory), (*accepted(factory), *more))

    pilots: dict[str, Any] = {"ls": LeastSquares, "ls_krf": RankOneFit, "btkf": RankOneFit, "btals": Btals}
    return {
        **{name: made_by(factory, _named_receiver) for name, factory in receivers().items()},
        "covariance": Kind(_covariance, OF_COVARIANCE, learns_from_channels=True),
        "shared_pilots": made_by(Tucker, _shared_pilots),
        "pilots_only": made_by(KnownRowsAlone, _named_receiver),
        "tracker": made_by(Tracker, _named_tracker, "blocks"),
        "pakron_printed": made_by(Pakron, partial(_named_receiver, side_information=True)),
        "zf": Kind(lambda entry, bench: ZeroForcing(entry.label, bench.simulator, bench.design_name)),
        "crb": Kind(_bound),
        "perfect": Kind(lambda entry, bench: _perfect(entry, bench, bench.simulator.system.Q)),
        "diagonal": Kind(lambda entry, bench: _perfect(entry, bench, bench.simulator.system.N)),
        **{name: made_by(factory, _pilot_assisted, "blocks") for name, factory in pilots.items()},
    }


def method_of(entry: Entry, bench: Bench) -> Method:
    """The method of one entry, on the bench's simulator or on a copy with the entry's own design."""
    return of_best_length(entry.options, partial(_method_of_length, entry, bench))


def _method_of_length(entry: Entry, bench: Bench, chosen: dict[str, Any]) -> Method:
    """The method with one value `chosen` for each of the entry's options that may be lists."""
    link, steering = bench.simulator, bench.steering
    options = {name: value for name, value in entry.options.items() if name not in (*LENGTHS, "system")}
    of_system = dict(chosen)
    if "blocks" in chosen:  # which is the method's own, and not the system's
        options["blocks"] = of_system.pop("blocks")
    if steering and steering.setting_slots:
        of_system["T"] = max(of_system.get("T", link.system.T), steering.setting_slots)
    if of_system:
        link = replace(link, system=replace(link.system, **of_system))
    return _one_method(replace(entry, options=options), replace(bench, simulator=link))


def _one_method(entry: Entry, bench: Bench) -> Method:
    bench = own_bench(entry, bench)
    if not isinstance(entry.receiver, str):
        return _semi_blind(entry.receiver, entry, bench)
    kind = choose("receiver", entry.receiver, kinds())
    for option in given(entry.options):
        if option not in kind.options:
            raise unknown(f"option of {entry.receiver}", option, kind.options or ["(it takes none)"])
    method = kind.build(entry, bench)
    if entry.design == BEST and not isinstance(method, AtItsBest):
        raise BdrisError(f"Only a semi-blind receiver can choose its best design. Give {entry.label} a named one.")
    return method


def covariance_receiver(simulator: Simulator, **loop: Any) -> CovarianceTucker:
    """With second moments from the training users of a bank, or from training draws of a channel model."""
    require_clear_flags(CovarianceTucker, loop)
    channels = known_channels(simulator)
    return CovarianceTucker(second_moment(*channels["H"]), second_moment(*channels["G"]), **loop)


def _semi_blind(receiver: nn.Module, entry: Entry, bench: Bench, side_information: bool = False) -> Method:
    link = bench.simulator
    _require_fit(receiver, link, entry.label)
    if bench.steering:
        _warn_of_unrealisable_steering(link, bench.steering, entry.label)
    if isinstance(receiver, nn.Module):
        receiver.to(torch.device(link.device))

    arguments = entry.label, link, bench.design_name, receiver, bench.known_noise, side_information
    if isinstance(receiver, Tracker):
        if entry.design == BEST:
            raise BdrisError(f"A tracker cannot choose its best design. Give {entry.label} a named one.")
        return Tracking(*arguments, blocks=entry.options.get("blocks"), steering=bench.steering)
    if entry.design == BEST:
        return AtItsBest(*arguments, steering=bench.steering)
    return SemiBlind(*arguments, steering=bench.steering)


def _require_fit(receiver: nn.Module, link: Simulator, label: str) -> None:
    """Refuse a receiver that is made for another signal, another alphabet, smaller sizes or another kind of design."""
    require_signal(receiver, link.system)
    require_alphabet(receiver, link.system.modulation)
    if isinstance(receiver, GaussNewton):
        gauss_newton_entries(link.system, "GaussNewton")  # which refuses a matrix that is too large
    if structure(receiver) != "tucker" or isinstance(receiver, Hybrid):
        require_papers_model(link.told(), label)


def _warn_of_unrealisable_steering(link: Simulator, steering: Steering, label: str) -> None:
    design, Q = link.fixed_design, link.system.Q
    if steering.reciprocal and not (design.symmetric or determines_composite(design, Q)):
        message = f"{label} is uncalibrated, so it steers with S·diag(p), which is not reciprocal."
        warnings.warn(message, BdrisWarning, stacklevel=3)
    circuit = getattr(design, "susceptance", None)
    if circuit is None:
        return
    is_connected = diagonal_blocks(circuit, Q).bool().any(0)  # each pair of elements of a group, in some block
    if not is_connected.all():
        message = f"{label} steers with any matrix of {Q} group(s), which its design's circuit may not realise."
        warnings.warn(message, BdrisWarning, stacklevel=3)


def _named_receiver(
    factory: Callable[..., nn.Module], entry: Entry, bench: Bench, side_information: bool = False
) -> Method:
    link = bench.simulator
    options = copy.deepcopy(given(entry.options))  # each link fits the priors among them afresh
    receiver = build_receiver(str(entry.receiver), factory, options, offered_by(link.system), link.seed)
    fit_priors(receiver, link)
    return _semi_blind(receiver, entry, bench, side_information)


def _named_tracker(factory: Callable[..., nn.Module], entry: Entry, bench: Bench) -> Method:
    options = {name: value for name, value in given(entry.options).items() if name != "blocks"}
    return _semi_blind(construct("tracker", factory, options), entry, bench)


def _shared_pilots(factory: Callable[..., nn.Module], entry: Entry, bench: Bench) -> Method:
    """Every symbol is a pilot, and one fit over all frames finds the H that they share."""
    link = bench.simulator
    all_known = replace(link.system, pilot_rows=link.system.T, fresh_symbols=link.system.fresh_frames)
    return _named_receiver(factory, entry, replace(bench, simulator=replace(link, system=all_known)))


def _covariance(entry: Entry, bench: Bench) -> Method:
    return _semi_blind(covariance_receiver(bench.simulator, **given(entry.options)), entry, bench)


def _bound(entry: Entry, bench: Bench) -> Method:
    s = bench.simulator.system
    if s.fresh_blocks:  # whose bound is always the exact one
        gauss_newton_entries(replace(s, fresh_symbols=False), "The bound")
    return Bound(entry.label, bench.simulator, bench.design_name)


def _perfect(entry: Entry, bench: Bench, groups: int) -> Method:
    if bench.steering is None:
        raise BdrisError(f"{entry.receiver} has only a rate to report; pass rate.measure=true (in Python, rate=True).")
    return Perfect(entry.label, bench.simulator, "none", groups, steering=bench.steering)


def _pilot_assisted(factory: Callable[..., nn.Module], entry: Entry, bench: Bench) -> Method:
    name, link, options = str(entry.receiver), bench.simulator, given(entry.options)
    if link.impairments or link.hardware or link.direct_link or link.offsets:
        raise BdrisError(
            f"{name} is simulated with ideal hardware and no direct link only, and without offsets. Run it apart, "
            "or take shared_pilots."
        )
    if link.system.subcarriers is not None:
        raise BdrisError(
            f"{name} is simulated on a single subcarrier. Run it without system.subcarriers, or take shared_pilots."
        )
    blocks = options.pop("blocks", link.system.N**2 // link.system.Q)
    require_count(f"blocks of {name}", blocks)
    receiver = construct(name, factory, options)
    method = PilotAssisted(entry.label, link, "pilots", receiver, blocks, steering=bench.steering)
    receiver(method.training.new_zeros(1, blocks, 1, 1), method.training)  # refuses unsuitable training now
    return method
