"""The information that a trial's training has carried, which the net rate can credit. It is judged by the TRUE bits."""

import math

import torch
from torch import Tensor

from bdris_torch.experiments.evaluation.measures import over_subcarriers
from bdris_torch.experiments.evaluation.spans import Span
from bdris_torch.receivers.estimate import Detected, Estimate
from bdris_torch.system.dimensions import System
from bdris_torch.system.symbols import Constellation


def carried_bits(estimate: Estimate, X: Tensor, s: System, spans: list[Span]) -> Tensor:
    """The bits of each trial that an ideal binary code could have delivered through this receiver.

    With likelihood ratios L, signed so that a positive one is right, a bit is worth 1 − log₂(1 + e^−L). That is the
    generalised mutual information. A receiver that brings no ratios is judged by its decisions: with the bit error
    rate p of the trial's own batch, a bit is worth 1 − h(p), where h is the binary entropy.
    """
    alphabet = Constellation(s.modulation)
    sent = alphabet.to_bits(alphabet.decide(X[..., s.pilot_rows :, :])).flatten(1)
    if isinstance(estimate, Detected):
        lost = torch.nn.functional.softplus(estimate.llr.flatten(1) * (2 * sent - 1))
        worth = 1 - lost.mean(1) / math.log(2)
    else:
        decided = alphabet.to_bits(alphabet.decide(estimate.X[..., s.pilot_rows :, :])).flatten(1)
        wrong = (decided != sent).float().split([span.trials for span in spans])
        p = torch.cat([of_batch.mean().expand(len(of_batch)) for of_batch in wrong]).clamp_max(0.5)
        worth = 1 - (torch.special.entr(p) + torch.special.entr(1 - p)) / math.log(2)
    return (worth.clamp_min(0) * sent.shape[1]).where(over_subcarriers(~estimate.failed), 0)
