"""The way into and out of every semi-blind receiver: checks, scaling, chunks and status."""

import warnings
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, widest
from bdris_torch.errors import BdrisError, BdrisWarning, require_number
from bdris_torch.fits.correlation import Code
from bdris_torch.fits.noise import spare_noise
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.inputs import Factors, Inputs, gather, normalise, per_trial
from bdris_torch.solvers.calibration import calibrate
from bdris_torch.solvers.problem import Problem
from bdris_torch.system.design import Design, segments
from bdris_torch.system.dimensions import System
from bdris_torch.trees import select

CPU_MEMORY_MB, GPU_MEMORY_MB = 32, 2048


class Solution(NamedTuple):
    """A receiver's answer to a `Problem`."""

    factors: Factors
    iterations: Tensor
    converged: Tensor
    failed: Tensor

    def followed_by(self, later: "Solution") -> "Solution":
        """The outcome of a later run that started from this one."""
        return later._replace(iterations=self.iterations + later.iterations, failed=self.failed | later.failed)


class Receiver(nn.Module):
    """Base of the semi-blind receivers.

    Args:
        memory_mb: trials are solved in chunks whose working memory stays near this. The default fits a CPU's
            cache, and is 2048 on other devices. Results do not depend on it beyond rounding.
    """

    _uses_noise = False

    def __init__(self, *, memory_mb: float | None = None) -> None:
        super().__init__()
        if memory_mb is not None:
            require_number("memory_mb", memory_mb, 0, 1e7)
        self.memory_mb = memory_mb

    def forward(
        self,
        Y: Tensor,
        design: Design,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        initial: tuple[Tensor, Tensor, Tensor] | None = None,
    ) -> Estimate:
        """Estimate channels and symbols, in the precision and on the device of Y.

        Args:
            Y: the received signal, (..., I, K, M_R, T).
            design: what the surface and the transmitter did.
            pilots: the known first rows of X, (rows, M_T). One row of ones by default.
            noise_var: of an entry of Y, one number or one for each trial. Estimated by default.
            initial: H, G and X to iterate from, such as an earlier estimate's.
        """
        return self._receive(Y, design, pilots, noise_var, initial)

    def _solve(self, problem: Problem) -> Solution:
        raise NotImplementedError

    def _refine(self, problem: Problem, solution: Solution) -> Solution:
        """Improve a calibrated solution over all blocks, if this receiver can."""
        return solution

    def _precision(self, Y: Tensor) -> torch.dtype:
        return Y.dtype

    def _entries(self, system: System) -> int:
        """Complex numbers that one trial keeps in memory while it is solved."""
        return 8 * system.entries

    def _check(self, system: System, design: Design) -> None:
        """Refuse, or warn of, sizes that cannot work. `system.K` leaves the calibration blocks out."""
        if system.K < system.fewest_blocks:
            warnings.warn(
                f"K={system.K} blocks give fewer equations than unknowns, so a perfect fit can be far from "
                f"the truth. Use at least K={system.fewest_blocks}; `bdris check` gives the exact figure.",
                BdrisWarning,
                stacklevel=2,
            )

    def _receive(
        self,
        Y: Tensor,
        design: Design,
        pilots: Tensor | None,
        noise_var: Tensor | float | None,
        initial: tuple[Tensor, Tensor, Tensor] | None,
        omega_row: Tensor | None = None,
    ) -> Estimate:
        if not isinstance(design, Design):
            raise BdrisError(f"design is a {type(design).__name__}; give a bdris_torch.Design(P, W, S).")
        Y = as_complex(Y, "Y")
        given, Y = Y, Y.to(self._precision(Y))
        design, leading = design.to(Y), Y.shape[:-4]
        inputs, system = gather(Y, design, pilots, noise_var)
        self._check(replace(system, K=design.K - design.cal_blocks), design)
        if initial is not None:
            inputs = inputs._replace(initial=_initial(initial, design, system, leading))
        if omega_row is not None:
            inputs = inputs._replace(omega_row=per_trial(omega_row.to(Y), "omega_row", leading, 1))

        budget = self.memory_mb or (CPU_MEMORY_MB if Y.device.type == "cpu" else GPU_MEMORY_MB)
        _keep_freed_memory()
        size = max(1, int(budget * 2**20) // (self._entries(system) * Y.element_size()))
        with torch.inference_mode(not self._learns(inputs, design)):  # spares each small operation some work
            shared = _codes(inputs, design, shared=True) if len(inputs.P) == len(inputs.W) == 1 else None
            chunks = [
                self._chunk(select(inputs, slice(first, first + size)), system, design, shared)
                for first in range(0, len(inputs.Y), size)
            ]
        A, G, X, iterations, converged, failed, residual, noise = (
            torch.cat(parts).reshape((*leading, *parts[0].shape[1:])) for parts in zip(*chunks, strict=True)
        )
        H, G, X = (factor.to(given) for factor in (A @ _inverse(design.S), G, X))
        return Estimate(H, G, X, iterations, converged, failed, residual.to(given.real), noise)

    def _learns(self, inputs: Inputs, design: Design) -> bool:
        """Whether a gradient may be asked of this call."""
        tensors = (*inputs, *(inputs.initial or ()), design.S, *self.parameters())
        return torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in tensors)

    def _chunk(self, inputs: Inputs, system: System, design: Design, shared: "_Codes | None") -> tuple[Tensor, ...]:
        """The fields of an `Estimate`, with A in the place of H."""
        codes, code_scale, code_usable = shared or _codes(inputs, design, shared=False)
        Y, amplitude, usable = normalise(inputs.Y, system.M_T * system.N)
        usable = usable & code_usable
        gain = (amplitude / code_scale).sqrt()[:, None, None]
        noise_var = None
        if inputs.noise_std is not None:
            usable = usable & inputs.noise_std.isfinite()
            noise_var = (torch.where(usable, inputs.noise_std, 0) / amplitude).square()
        initial = inputs.initial
        if initial is not None:
            initial = Factors(initial.A / gain, initial.X.expand(len(Y), -1, -1), initial.G / gain)
        runs = zip(codes, segments(design), (0, design.cal_groups), strict=False)
        blocks = tuple(code.correlate(Y[:, :, k], system.M_T, groups) for code, (k, _), groups in runs)
        problem = Problem(blocks, usable, inputs.pilots, noise_var, system, design.S[None], initial, inputs.omega_row)
        informed = problem
        if noise_var is None and self._uses_noise and (seen := spare_noise(Y, system.M_T)):
            informed = problem._replace(noise_var=seen[0])
        solution = self._solve(informed.ordinary())
        if design.cal_blocks:
            solution = self._refine(informed, solution._replace(factors=calibrate(solution.factors, blocks[1])))

        A, X, G = solution.factors
        ok = usable & ~solution.failed & (A.sum((1, 2)) + X.sum((1, 2)) + G.sum((1, 2))).isfinite()
        A, X, G = (factor.where(ok.view(-1, 1, 1), 0) for factor in solution.factors)
        residual = problem.residual(problem.step_G(Factors(A, X, G)))
        noise_var = problem.noise(residual, system.unknowns).variance
        wide = amplitude.to(widest(Y).to_real())
        return (
            A * gain,
            (G * gain).unflatten(-1, (system.M_T, -1)).mT,
            X,
            torch.where(usable, solution.iterations, 0),
            solution.converged & ok,
            ~ok,
            residual / problem.energy,
            torch.where(ok, noise_var * wide.square(), 0),
        )


_Codes = tuple[list[Code], Tensor, Tensor]


def _codes(inputs: Inputs, design: Design, *, shared: bool) -> _Codes:
    """The code of each run of blocks at unit power, Ψ's former amplitude, and whether it was usable."""
    (P, P_scale, P_usable), (W, W_scale, W_usable) = normalise(inputs.P), normalise(inputs.W)
    diagonal = shared and not design.cal_blocks
    codes = [Code.of(P[:, k], W[:, k], may_be_orthogonal=diagonal) for k, _ in segments(design)]
    return codes, P_scale * W_scale, P_usable & W_usable


@cache
def _keep_freed_memory() -> None:
    """glibc returns freed memory to the system, to be faulted in again by the next sweep, until it has once
    seen a larger block freed. Showing it one, never touched, saves about a quarter of the time on Linux."""
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def _inverse(S: Tensor) -> Tensor:
    inverse, info = torch.linalg.inv_ex(S)
    condition = S.norm() * inverse.norm() / len(S)
    if not S.is_meta and not bool((info == 0) & (condition < 1e-3 / torch.finfo(condition.dtype).eps)):
        raise BdrisError("S is singular or not finite, so H cannot be recovered from H·S. Check S.")
    return inverse


def _initial(start: tuple[Tensor, Tensor, Tensor], design: Design, s: System, leading: torch.Size) -> Factors:
    shapes = {"H": (s.M_R, s.N), "G": (s.I, s.N, s.M_T), "X": (s.T, s.M_T)}
    flat = []
    for (name, shape), value in zip(shapes.items(), start, strict=True):
        value = as_complex(value, name).to(design.P)
        if value.shape[-len(shape) :] != shape:
            raise BdrisError(f"The initial {name} is {tuple(value.shape)}; it must end in {shape}.")
        flat.append(per_trial(value, f"The initial {name}", leading, len(shape)))
    return Factors.of(flat[0], flat[1], flat[2], design.S)
