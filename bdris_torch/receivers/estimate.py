"""What every semi-blind receiver returns."""

from dataclasses import InitVar, dataclass, field
from typing import TYPE_CHECKING, Any

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Estimate:
    """Channels, symbols and status, with the leading axes of Y.

    H and G hold an unknown scale for each element (for each group after calibration): only their `cascade`
    can be compared with the truth as it is.

    Attributes:
        H: (..., M_R, N).
        G: (..., I, N, M_T).
        X: (..., T, M_T), before decisions. Its first rows are the pilots.
        iterations: sweeps that each trial took.
        converged: whether its last sweep met the stopping rule.
        failed: whether it was all zero, not finite, or broke down. Its H, G and X are then zero.
        residual: the share of ‖Y‖² that the fit leaves unexplained.
        noise_var: the noise variance that was given, or else the one that the residual implies. It is always float64,
            since single precision cannot hold that of a weak signal. Cast it before it enters a network of your own.
        bad_fit: whether the residual is more than noise explains. The noise is the one given, or else that in the
            slots beyond the M_T that the symbols occupy. With neither, the limit is a quarter of ‖Y‖².
        rescued: whether a run to convergence restarted this trial, because it fitted badly or lay in a swamp.
        ill_posed: whether a rescued trial's own channels leave the answer open however well it fits. It also
            marks an offset beyond the range that the design resolves.
        D: the direct path, (..., I, M_R, M_T), which is added to H·Θ[k]·G[i]. None unless it was estimated.
        offsets: in radians a slot, (..., M_T). Slot t of block k is turned by offset·(k·T + t). None unless they
            were estimated.

    `bad_fit`, `rescued` and `ill_posed` are None only in an estimate that your own code made without them.
    """

    H: Tensor
    G: Tensor
    X: Tensor
    iterations: Tensor
    converged: Tensor
    failed: Tensor
    residual: Tensor
    noise_var: Tensor
    bad_fit: Tensor | None = None
    rescued: Tensor | None = None
    ill_posed: Tensor | None = None
    if TYPE_CHECKING:
        D: Tensor | None = field(default=None, kw_only=True)
        offsets: Tensor | None = field(default=None, kw_only=True)
    else:  # they are kept only if they were estimated, so that all of `vars(estimate)` are tensors
        D: InitVar[Tensor | None] = field(default=None, kw_only=True)
        offsets: InitVar[Tensor | None] = field(default=None, kw_only=True)
    # Taken and dropped, so that `Estimate(**vars(estimate))` works for the kinds below too.
    shrinkage: InitVar[Tensor | None] = None
    freedom: InitVar[Tensor | None] = None
    reference: InitVar[Tensor | None] = None
    symbol_variance: InitVar[Tensor | None] = field(default=None, kw_only=True)
    llr: InitVar[Tensor | None] = field(default=None, kw_only=True)
    alphabet: InitVar[Tensor | None] = field(default=None, kw_only=True)
    lost: InitVar[Tensor | None] = field(default=None, kw_only=True)

    def __post_init__(self, *taken: Any) -> None:
        D, offsets = taken[:2]
        if D is not None:
            object.__setattr__(self, "D", D)
        if offsets is not None:
            object.__setattr__(self, "offsets", offsets)


class Approximate(Estimate):
    """An estimate from a looser model, as PAKRON's is. Its errors are larger than its Fisher information says."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Biased(Estimate):
    """An estimate that something has held back from the least-squares fit, with what `llr` needs to know of that.

    Attributes:
        shrinkage: the factor by which the fitted signal is weaker than least squares would make it.
        freedom: the share of the unknowns that priors left free to follow the noise.
    """

    shrinkage: Tensor
    freedom: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Decided(Biased):
    """An estimate that used the alphabet.

    Attributes:
        reference: the gain by which that divided the data rows of X, with the axes of X and one row.
    """

    reference: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Tracked(Biased):
    """An estimate of a `Tracker`.

    It is `ill_posed` if much of G is left open, if the recent frames have repeated too few different blocks, or if a
    design was calibrated but the present track did not begin with a calibrated frame that could be solved alone.

    Attributes:
        lost: whether the channel was not the one that the tracker knew, or is still being searched for. If the
            frame had blocks enough to be solved alone, the trial is `rescued` too. Otherwise it has a `bad_fit`.
    """

    lost: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Detected(Estimate):
    """An estimate of a signal with new symbols in every block. Its X, (..., I, K, T, M_T), holds posterior means.

    Attributes:
        llr: the detector's likelihood ratios, which `bdris_torch.llr` returns.
        alphabet: a number that stands for the modulation whose bits those are.
    """

    llr: Tensor
    alphabet: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Joined(Estimate):
    """An estimate of subcarriers that were joined, so that the fit of one does not tell its errors.

    Attributes:
        symbol_variance: the error variance of each entry in the data rows of X.
    """

    symbol_variance: Tensor
