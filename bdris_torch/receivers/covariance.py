"""TUCKER with Gaussian priors on both channels: the fair rival of a receiver trained on a site."""

from torch import Tensor

from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.receivers.tucker import Tucker


class CovarianceTucker(Tucker):
    """`Tucker` with a `GaussianPrior` on H and on G, so that its steps are maximum a posteriori. Nothing is trained.

    A run to convergence starts from what the priors know, and also steps along the scales that the data leave free.
    A fixed number of layers is plain: it runs from the usual start and from the prior's strongest H, and keeps the
    more probable fit.

    Args:
        R_H: E[h·hᴴ] for h = H.flatten(), (M_R·N, M_R·N). Its overall scale does not matter.
        R_G: likewise for one frame's G.flatten(), (N·M_T, N·M_T).
        layers: run exactly this many sweeps from each start. None runs each trial until it converges.
        direct, offsets: also estimate a direct path, and frequency offsets, as in `Tucker`.
        shared, modulation: as in `Tucker`. They matter only to what `Tucker` can learn.
        tol: the stopping rule of a run to convergence, as in `Tucker`.
        max_sweeps: the most sweeps that a trial of such a run takes.
        backward_layers: differentiate through only the last so many of the `layers`.
        memory_mb: the working memory of a chunk of trials.
        checks: refuse bad values, and warn of doubtful trials, as in `Tucker`.
    """

    def __init__(
        self,
        R_H: Tensor,
        R_G: Tensor,
        *,
        layers: int | None = None,
        direct: bool = False,
        offsets: bool = False,
        shared: bool = False,
        modulation: str = "64psk",
        tol: float = 1e-6,
        max_sweeps: int = 1000,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
        checks: bool = True,
    ) -> None:
        super().__init__(
            priors={"H": GaussianPrior(R_H), "G": GaussianPrior(R_G)},
            exact=True,
            layers=layers,
            direct=direct,
            offsets=offsets,
            shared=shared,
            modulation=modulation,
            tol=tol,
            max_sweeps=max_sweeps,
            backward_layers=backward_layers,
            memory_mb=memory_mb,
            checks=checks,
        )
        self.register_state_dict_post_hook(_to_stored_keys)
        self.register_load_state_dict_pre_hook(_from_stored_keys)

    @property
    def H_root(self) -> Tensor:
        """Rows whose white combinations have the covariance R_H, as real and imaginary parts."""
        return self.get_buffer("priors.H.root")

    @property
    def G_root(self) -> Tensor:
        """As `H_root`, for R_G."""
        return self.get_buffer("priors.G.root")


def _to_stored_keys(_: object, weights: dict[str, Tensor], prefix: str, *rest: object) -> None:
    for name in "HG":
        weights[f"{prefix}{name}_root"] = weights.pop(f"{prefix}priors.{name}.root")


def _from_stored_keys(_: object, weights: dict[str, Tensor], prefix: str, *rest: object) -> None:
    for name in "HG":
        if f"{prefix}{name}_root" in weights:
            weights[f"{prefix}priors.{name}.root"] = weights.pop(f"{prefix}{name}_root")
