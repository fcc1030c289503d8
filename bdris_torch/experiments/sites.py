"""Where a receiver's priors come from: the training channels of a link, or noisy captures of a site."""

import copy
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, power
from bdris_torch.analysis.points import has_symbols_of_blocks
from bdris_torch.errors import BdrisError
from bdris_torch.experiments.splits import split
from bdris_torch.experiments.unknowns import estimated_by
from bdris_torch.fidelity.inputs import sizes_of
from bdris_torch.fidelity.operators import amplitude_of
from bdris_torch.files.captures import Capture, read_capture, repeated_part
from bdris_torch.priors.base import Prior, Samples
from bdris_torch.priors.density import Density
from bdris_torch.priors.estimates import FromPriors, samples_from
from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.priors.mixture import MixturePrior
from bdris_torch.priors.users import single_users
from bdris_torch.receivers.base import Unfoldable
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.system.bank import Bank
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import require_sizes
from bdris_torch.system.simulator import Batch, Simulator
from bdris_torch.system.structure import has_groups

log = logging.getLogger(__name__)
Captures = str | Path | Capture | Batch
DRAWS = 20_000
FEWEST_CAPTURES = 20


def known_channels(simulator: Simulator) -> dict[str, tuple[Tensor, Tensor]]:
    """Training and validation stacks of "H" and of "G": those users of a bank, or draws of a channel model.

    With several users each G is a single user's. It has no gain, since a prior weighs each user at its own power.
    """
    stacks = []
    s = simulator.system.narrowband
    alone = replace(s, M_T=s.antennas_per_user, users=1)
    for source in (split(simulator, "train"), split(simulator, "validation")):
        if isinstance(source.channel, Bank):
            H, G = source.channel.H, source.channel.G
            if s.users > 1:
                G = G[..., : alone.M_T]
        else:
            sizes = s if getattr(source.channel, "draws_users", False) else alone
            count = max(2, min(DRAWS, (1 << 24) // sizes.entries))
            H, G = source.channel(sizes, count, source.random(0).stream("covariance"))
            G = single_users(G, sizes.users)
        if source.stream_gains_db is not None and s.users == 1:
            G = G * G.new_tensor([10 ** (gain / 20) for gain in source.stream_gains_db])
        stacks.append((H, G.flatten(0, -3)))
    (training_H, training_G), (validation_H, validation_G) = stacks
    return {"H": (training_H, validation_H), "G": (training_G, validation_G)}


def priors_in(receiver: object) -> Iterator[tuple[str, Prior]]:
    """Each built-in prior inside a receiver, layer by layer, with the channel that it stands for."""
    if not isinstance(receiver, nn.Module):
        return
    for module in receiver.modules():
        if isinstance(module, Unfoldable):
            for place, held in module.priors.items():
                yield from ((place, prior) for prior in held.modules() if isinstance(prior, Prior))


def fit_priors(receiver: nn.Module, simulator: Simulator) -> None:
    """Fit those of a receiver's priors that know no channels yet to the link's training channels."""
    unfitted = [(place, prior) for place, prior in priors_in(receiver) if not prior.fitted]
    if unfitted:
        channels = known_channels(simulator)
        for place, prior in unfitted:
            prior.fit(*channels[place])


@torch.no_grad()
def learn_site(receiver: nn.Module, simulator: Simulator, captures: Captures) -> Simulator:
    """Fit all of a receiver's priors to noisy captures, and return the link with its channels drawn from them.

    Where the receiver has no prior that can be drawn from, one is fitted for that purpose alone.
    """
    Y, design, pilots, noise_var = _opened(captures, simulator)
    unknowns: dict[str, Any] = estimated_by(receiver)
    estimate = Tucker(**unknowns)(Y, design, pilots, noise_var)
    # If most fit badly, that is the hardware's own misfit, and the receiver has warned of it.
    strays = estimate.bad_fit & (estimate.bad_fit.float().mean() < 0.5)
    usable = ~(estimate.failed | strays).flatten()
    count = int(usable.sum())
    if count < FEWEST_CAPTURES:
        raise BdrisError(
            f"{count} of the {len(usable)} capture(s) can be fitted, and a site takes at least {FEWEST_CAPTURES}, "
            "better thousands. Give more, on a leading axis of Y; `bdris estimate` shows why some do not fit."
        )
    samples = _samples_in(estimate, usable, design)

    sources: dict[str, Density] = {}
    for place, prior in priors_in(receiver):
        prior.learn_from(samples[place])
        if isinstance(prior, Density):
            sources[place] = copy.deepcopy(prior).requires_grad_(False)
    for place, spare in (("H", GaussianPrior(rank=32)), ("G", MixturePrior())):
        if place not in sources:
            spare.learn_from(samples[place])
            sources[place] = spare
    log.info(f"Learned the site from {count} of {len(usable)} captures. Training draws its channels from the priors.")
    # The captures hold the gains.
    return replace(simulator, channel=FromPriors(**sources), stream_gains_db=None, user_gains_db=None)


def _samples_in(estimate: Estimate, usable: Tensor, design: Design) -> dict[str, Samples]:
    """The samples of "H" and of "G" that the usable trials of an estimate give.

    An entry of the cascade, if it were estimated alone, would err by the noise variance over the energy sent to it.
    """
    H = estimate.H.reshape(-1, *estimate.H.shape[-2:]).to(torch.complex128)
    G = estimate.G.reshape(-1, *estimate.G.shape[-3:]).to(torch.complex128)
    T = estimate.X.shape[-2]
    symbol_power = power(estimate.X).reshape(len(H), -1).mean(1)
    energy_sent = design.K * T * symbol_power * amplitude_of(design).square()
    noise = estimate.noise_var.flatten() / energy_sent
    on_the_cpu = design.to("cpu", torch.complex128)
    return samples_from(H[usable].cpu(), G[usable].cpu(), noise[usable].cpu(), on_the_cpu, design.scales)


def is_learned_site(simulator: Simulator) -> bool:
    """Whether this is a link that `learn_site` returned."""
    return isinstance(simulator.channel, FromPriors)


def _opened(captures: Captures, simulator: Simulator) -> tuple[Tensor, Design, Tensor | None, Tensor | None]:
    """What a receiver may see of the captures, once it is known that they describe this link."""
    captures = read_capture(captures) if isinstance(captures, str | Path) else captures
    if not isinstance(captures, Capture | Batch):
        raise BdrisError(f"captures is a {type(captures).__name__}; give a file, or what bd.read_capture returns.")
    if isinstance(captures, Batch):
        is_of_blocks = has_symbols_of_blocks(captures.G, captures.X, captures.design)
        captures = Capture(captures.Y, captures.design, captures.pilots, captures.noise_var, is_of_blocks)
    captures = repeated_part(captures)
    Y, design = as_complex(captures.Y, "Y"), captures.design
    seen, own = sizes_of(Y, design, captures.pilots), simulator.system
    require_sizes(own, "The captures do not fit", N=seen.N, M_R=seen.M_R, M_T=seen.M_T)
    inverse = torch.linalg.inv_ex(design.S.to("cpu", torch.complex128)).inverse
    folded = inverse @ simulator.told().scattering.to("cpu", torch.complex128)
    folded = folded @ inverse.mT if design.symmetric else folded
    if not has_groups((folded.abs().reshape(-1, own.N, own.N).amax(0) > 1e-4).float(), design.scales):
        raise BdrisError(
            f"The captures leave a scale free for each of {design.scales} groups of elements, so they describe the "
            "site only for designs with their own static matrix S. Choose S0, system.Q or a design file to match."
        )
    return Y, design, captures.pilots, captures.noise_var
