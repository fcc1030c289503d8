"""Tensor types that state their shapes, in the paper's symbols. The tests check them at run time.

Inside the receivers the trials are always the first axis. `#trials` may also have length one and broadcast, and
`L` is M_T·N, the number of columns of Ψ. `streams` is M_T, or I·M_T if each frame carries fresh symbols.
"""

from collections.abc import Sequence

from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

Flags = Bool[Tensor, "trials"]
Counts = Int[Tensor, "trials"]
Numbers = Float[Tensor, "#trials"]
Weights = Float[Tensor, "#trials 1 1"]

Signal = Complex[Tensor, "trials I K M_R T"]
FactorA = Complex[Tensor, "trials M_R N"]
FactorX = Complex[Tensor, "trials T streams"]
FactorG = Complex[Tensor, "trials I L"]
Pilots = Complex[Tensor, "trials known streams"]

Rows = Complex[Tensor, "trials rows n"]
"""Any one factor. Its rows share one normal matrix."""


def can_broadcast(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes, aligned at their ends, have in each axis the same length, or one of length one."""
    lengths = zip(reversed(first), reversed(second), strict=False)
    return all(one == other or 1 in (one, other) for one, other in lengths)
