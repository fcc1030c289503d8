"""Named random streams, so that no draw depends on another or on a global seed."""

import math
import zlib

import numpy as np
import torch
from torch import Tensor

from bdris_torch import decompositions
from bdris_torch.algebra import phasor


class Random:
    """A stream of random tensors in one precision on one device, fixed by a key such as (seed, "test", 3).

    Numbers are drawn in single precision and then widened, so both precisions see the same trials.

    Attributes:
        first_frame: the number of the frame at which a moving channel is to begin.
    """

    def __init__(
        self,
        *key: int | str,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
        first_frame: int = 0,
    ) -> None:
        self.key, self.dtype, self.device = key, dtype, torch.device(device)
        self.first_frame = first_frame
        words = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in key]
        seed = int(np.random.SeedSequence([len(words), *words]).generate_state(1, np.uint64)[0])
        self._generator = None if self.device.type == "meta" else torch.Generator(device).manual_seed(seed)

    def stream(self, name: str) -> "Random":
        """An independent stream, the same however much has been drawn from this one."""
        return Random(*self.key, name, dtype=self.dtype, device=self.device, first_frame=self.first_frame)

    def passing(self, name: str) -> "Random":
        """A `stream` for what does not last, such as noise. It is another one for each `first_frame`."""
        if self.first_frame == 0:
            return self.stream(name)
        return self.stream(f"{name} from frame {self.first_frame}")

    def at_frame(self, frame: int) -> "Random":
        """This stream from its beginning, for a moving channel that begins at that frame."""
        return Random(*self.key, dtype=self.dtype, device=self.device, first_frame=frame)

    def normal(self, *shape: int) -> Tensor:
        """Circular complex Gaussian numbers of unit variance."""
        draw = torch.randn(shape, generator=self._generator, dtype=torch.complex64, device=self.device)
        return draw.to(self.dtype)

    def uniform(self, *shape: int) -> Tensor:
        """Real numbers in [0, 1)."""
        draw = torch.rand(shape, generator=self._generator, dtype=torch.float32, device=self.device)
        return draw.to(self.dtype.to_real())

    def phases(self, *shape: int) -> Tensor:
        """Complex numbers of unit modulus and uniform phase."""
        return phasor(2 * math.pi * self.uniform(*shape))

    def integers(self, count: int, *shape: int) -> Tensor:
        """Whole numbers from 0 to count − 1."""
        return torch.randint(count, shape, generator=self._generator, device=self.device)

    def distinct(self, count: int, *shape: int) -> Tensor:
        """Whole numbers from 0 to count − 1, of which no two along the last axis are equal."""
        chosen = self.integers(count, *shape[:-1], 1)
        for taken in range(1, shape[-1]):
            # Draw a rank among the numbers that are left, and step it over those that are taken.
            rank = self.integers(count - taken, *shape[:-1], 1)
            left_below = chosen.sort(-1).values - torch.arange(taken, device=self.device)
            chosen = torch.cat([chosen, rank + (left_below <= rank).sum(-1, keepdim=True)], dim=-1)
        return chosen

    def unitary(self, *shape: int) -> Tensor:
        """Haar-distributed unitary matrices; the last two sizes are equal."""
        Q, R = decompositions.qr(self.normal(*shape))
        return Q * R.diagonal(dim1=-2, dim2=-1).sgn().unsqueeze(-2)
