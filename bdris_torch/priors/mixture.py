"""A mixture of Gaussians, for a site whose users fall into kinds."""

import torch
from torch import Tensor

from bdris_torch.errors import require_count
from bdris_torch.priors.base import Samples
from bdris_torch.priors.components import Components
from bdris_torch.priors.density import Density
from bdris_torch.priors.fitting import check_components, fit_components


class MixturePrior(Density):
    """A mixture of zero-mean Gaussians for H, or for each frame's G. A step takes its exact posterior mean.

    Each component has `rank` strong directions of its own above a white floor that all share. It knows nothing
    until `fit` has been called; `bd.train` does that if you have not.

    >>> import bdris_torch as bd
    >>> known = bd.Simulator(channel=bd.Geometric(paths=1), split="train")[0]
    >>> receiver = bd.Tucker(layers=6, priors={"G": bd.MixturePrior(components=8, rank=6).fit(known.G)})

    Args:
        components: how many Gaussians. There are never more than samples.
        rank: the most directions that one of them may have.
        trainable: make the variances parameters, so that training can move them on from the fit.
    """

    floor: Tensor
    logits: Tensor

    def __init__(self, components: int = 4, *, rank: int = 20, trainable: bool = False) -> None:
        super().__init__(trainable)
        require_count("components", components, high=1024)
        require_count("rank", rank)
        self.components, self.rank = components, rank
        self.register_buffer("floor", torch.empty(0))
        self.register_buffer("logits", torch.empty(0))

    def distribution(self) -> Components:
        return Components(*self._trained(self.floor), self.logits)

    def _require_room(self, count: int, rows: int, columns: int) -> None:
        check_components(self.components, self.rank, count, rows * columns)

    def learn_from(self, samples: Samples) -> None:
        roots, floor, logits = fit_components(samples, self.components, self.rank)
        assert floor is not None
        self._hold(roots, floor=floor, logits=logits)
