"""The PAKRON receiver."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.calibration import without_calibration
from bdris_torch.fidelity.parafac import fewest_blocks
from bdris_torch.fidelity.problem import Problem
from bdris_torch.receivers.arguments import Hints
from bdris_torch.receivers.base import Unfoldable, check_blocks, refuse_link, require_papers_model
from bdris_torch.receivers.boundary import Plan
from bdris_torch.receivers.estimate import Approximate, Estimate
from bdris_torch.receivers.modules import Modules
from bdris_torch.solvers.closed_form import with_calibration
from bdris_torch.solvers.loop import Loop, Solution
from bdris_torch.solvers.pakron import PakronSolver
from bdris_torch.solvers.schedule import PAKRON_SHORTCUTS, pakron_schedule
from bdris_torch.solvers.starts import first_factors, given_or
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System


class Pakron(Unfoldable):
    """Stage I fits Ω = X ⊗ A, as if it had no structure, and G in turn. Stage II splits Ω into X and A.

    This is the paper's Algorithm 1. Stage I leaves each column of Ω with a scale of its own, so stage II fits
    λ·x_m ⊗ a_n to column (m, n) and moves λ into G. The paper's single Kronecker fit needs those scales known; see
    `omega_row`.

    >>> import bdris_torch as bd
    >>> batch = bd.Simulator(snr_db=20)[0]
    >>> bd.Pakron()(batch.Y, batch.design).X.shape
    torch.Size([250, 4, 2])

    Args:
        layers: run exactly this many sweeps of stage I. None runs each trial until it converges.
        priors: a module for any of "G", "X" and "cascade", or a list with one for each layer, as in `Tucker`.
            Stage I has no H, and each entry of its G has an unknown scale that all frames share.
        updates: a module for "G", or a list with one for each layer, as in `Tucker`.
        learn: any of "step", "ridge", "momentum", "decisions" and "start", as in `Tucker`.
        shared: learn one set of these values for all layers, in place of one for each.
        ridge: on Ω and G, in units of the noise variance.
        start: "power", deterministic power iterations, or "random", the paper's start.
        exact: run the paper's plain algorithm. Otherwise a run to convergence takes shortcuts and may rescue
            trials. A fixed number of layers is always plain.
        modulation: the alphabet, for "decisions".
        tol: the stopping rule of a run to convergence, as in `Tucker`.
        max_sweeps: the most sweeps that a trial of a run to convergence takes, those of its rescue included.
        rescue: let such a run restart each trial that fits badly, as in `Tucker`.
        backward_layers: differentiate through only the last so many of the `layers`.
        direct, offsets: refused, with the names of the receivers that estimate those.
        memory_mb: the working memory of a chunk of trials.
        checks: refuse bad values, and warn of doubtful trials, as in `Tucker`.
    """

    def __init__(
        self,
        *,
        layers: int | None = None,
        priors: Modules = None,
        updates: Modules = None,
        learn: Sequence[str] = (),
        shared: bool = False,
        ridge: float = 0.0,
        start: str = "power",
        exact: bool = False,
        modulation: str = "64psk",
        tol: float = 1e-6,
        max_sweeps: int = 1000,
        rescue: bool = True,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
        checks: bool = True,
        direct: bool = False,
        offsets: bool = False,
    ) -> None:
        refuse_link("PAKRON", direct, offsets)
        super().__init__(Loop(layers, tol, max_sweeps, backward_layers), rescue, memory_mb, checks)
        self._unfold("AG", start, ridge, learn, shared, modulation)
        self._take_modules(priors, updates)
        self.exact = exact
        if "H" in self.priors or self._has_built_in_prior():
            raise BdrisError(
                "PAKRON's sweeps fit X ⊗ (H·S) as one matrix with a free scale in each column, so a prior for H or "
                "a statistical model of G has nothing to act on. Put the prior on the cascade, or use Tucker."
            )
        if "H" in self.updates or "X" in self.updates:
            raise BdrisError(
                "PAKRON's sweeps fit X ⊗ (H·S) as one matrix, so they have no step for H or for X to replace. Give an "
                "update for G alone, or use Tucker."
            )

    def forward(
        self,
        Y: Tensor,
        design: Design,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        initial: Estimate | tuple[Tensor | None, Tensor | None, Tensor | None] | None = None,
        omega_row: Tensor | None = None,
    ) -> Estimate:
        """Estimate channels and symbols. The other arguments are those of `Tucker`.

        Args:
            omega_row: SIDE INFORMATION that no real receiver has: the true first row of X ⊗ (H·S), as
                (..., M_T·N). It selects stage II as the paper prints it.
        """
        if omega_row is not None:
            omega_row = as_complex(omega_row, "omega_row")
            if omega_row.shape[-1:] != (design.M_T * design.N,):
                raise BdrisError(f"omega_row is {tuple(omega_row.shape)}; it must end in M_T·N.")
        return self._receive(Y, design, pilots, noise_var, initial, omega_row=omega_row)

    def _solve(self, problem: Problem[Any], hints: Hints) -> Solution:
        options = self._options(problem)
        ordinary = without_calibration(problem)
        solver = PakronSolver(pakron_schedule(options, ordinary), hints.omega_row)
        start = given_or(first_factors(ordinary, options, PAKRON_SHORTCUTS), hints.initial, ordinary)
        return with_calibration(problem, self._loop.run(solver, ordinary, start, hints.budget))

    def _plan(self, system: System, design: Design) -> Plan:
        require_papers_model(design, "PAKRON")
        rescue = None
        if check_blocks(design, fewest_blocks(system)) and not self.exact:
            rescue = self._rescue(self._solve, self.ridge, fits=1, watches_swamps=False)
        return Plan(self._solve, self._entries(system), Approximate, self._reads_noise, self._converges, rescue)

    @staticmethod
    def _entries(system: System) -> int:
        return 24 * system.entries
