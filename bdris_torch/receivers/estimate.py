"""What every semi-blind receiver returns."""

from dataclasses import dataclass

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
        noise_var: the noise variance that was given, or else the one that the residual implies.
    """

    H: Tensor
    G: Tensor
    X: Tensor
    iterations: Tensor
    converged: Tensor
    failed: Tensor
    residual: Tensor
    noise_var: Tensor
