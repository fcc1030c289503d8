"""The PAKRON receiver."""

from collections.abc import Sequence

from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.parafac import fewest_blocks
from bdris_torch.fidelity.problem import Problem
from bdris_torch.priors.base import Prior
from bdris_torch.priors.names import Priors
from bdris_torch.receivers.base import Unfoldable, require_papers_model, run, too_few_blocks
from bdris_torch.receivers.boundary import Call, Hints, Plan
from bdris_torch.receivers.estimate import Approximate, Estimate
from bdris_torch.solvers.loop import Leniency, Loop, Solution
from bdris_torch.solvers.orders import calibrated, first_guess, ordinary
from bdris_torch.solvers.pakron import PakronSolver
from bdris_torch.solvers.updates import Shortcut
from bdris_torch.system.design import Design

SHORTCUT = Shortcut(sweeps=40, boldness=0.5, leniency=Leniency(weight=0.85, floor=0.15, power=1), sharp=2)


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
        learn: any of "step", "ridge", "momentum", "decisions" and "start", as in `Tucker`.
        shared: learn one set of these values for all layers, in place of one for each.
        ridge: on Ω and G, in units of the noise variance.
        start: "power", deterministic power iterations, or "random", the paper's start.
        exact: run the paper's plain algorithm. Otherwise a run to convergence takes shortcuts, and rescues each
            trial that fits badly. A fixed number of layers is always plain.
        modulation: the alphabet, for "decisions".
        tol: the stopping rule of a run to convergence, as in `Tucker`.
        max_sweeps: where a trial that has not converged stops.
        backward_layers: differentiate through only the last so many of the `layers`.
        memory_mb: the working memory of a chunk of trials.
        checks: refuse bad values of S, the pilots and the noise variance, which takes one read from the device.
    """

    def __init__(
        self,
        *,
        layers: int | None = None,
        priors: Priors = None,
        learn: Sequence[str] = (),
        shared: bool = False,
        ridge: float = 0.0,
        start: str = "power",
        exact: bool = False,
        modulation: str = "64psk",
        tol: float = 1e-6,
        max_sweeps: int = 1000,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
        checks: bool = True,
    ) -> None:
        super().__init__(Loop(layers, tol, max_sweeps, backward_layers), memory_mb, checks)
        self._unfold("AG", start, ridge, learn, shared, modulation, priors)
        self.exact = exact
        if "H" in self.priors or any(isinstance(module, Prior) for module in self.priors.modules()):
            raise BdrisError(
                "PAKRON's sweeps fit X ⊗ (H·S) as one matrix with a free scale in each column, so a prior for H or "
                "a statistical model of G has nothing to act on. Put the prior on the cascade, or use Tucker."
            )

    def forward(
        self,
        Y: Tensor,
        design: Design,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        initial: tuple[Tensor, Tensor, Tensor] | None = None,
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
        return run(self, Y, design, pilots, noise_var, initial, omega_row)

    def _plan(self, call: Call) -> Plan:
        require_papers_model(call.design, "PAKRON")
        schedule, shortcut = self._schedule(call), SHORTCUT if self.layers is None and not self.exact else Shortcut()

        def solve(problem: Problem, hints: Hints) -> Solution:
            solver, part = PakronSolver(schedule, shortcut, hints.omega_row), ordinary(problem)
            guess = first_guess(
                part, hints.initial, self.start, schedule.whitening, sharp=shortcut.sharp_in(call.system)
            )
            return calibrated(problem, self._loop.run(solver, part, guess))

        warning = too_few_blocks(call, fewest_blocks(call.system))
        plan = Plan(solve, 24 * call.system.entries, warning, schedule.reads_noise, has_modules=bool(self.priors))
        return self._finished(plan._replace(kind=Approximate), exact=self.exact, ridge=self.ridge, patience=None)
