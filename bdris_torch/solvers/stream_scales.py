"""The scale of each stream, where a track predicts G.

A stream's data rows can be multiplied by any number if its column of G is divided by it. In a frame alone only the
known rows fix that scale, and their noise turns and stretches the whole stream. A track knows the scale far better.
So the symbols lean on the prediction, and the filters are told that only the known rows can correct it.

`trust` is 1 less the variance of the predicted G over its power. With a trust of 0 all steps here are the paper's.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bdris_torch.algebra import diagonal, energy, positive, power
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors, reference
from bdris_torch.fidelity.interface import Fidelity, equations_for
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import Pilots, Rows, Weights
from bdris_torch.solvers.kalman import Information
from bdris_torch.solvers.sweep import Context, Update
from bdris_torch.system.dimensions import System


@dataclass(frozen=True)
class PredictedScale:
    """The least-squares update of X, but for the scale c of its known rows, which `pin` then moves into G.

    The known rows say ĉ, with a variance v. The prediction says 1, with the variance u = (1 − trust)/trust. Together:

        c = 1 + (ĉ − 1)·u / (u + v).

    Attributes:
        noise: σ².
    """

    trust: Weights
    noise: Weights

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        pilots, fitted = context.problem.pilots, equations.minimiser()
        precision = equations.matrix.diagonal * power(pilots).sum(1, keepdim=True) / self.noise
        of_pilots = precision * (1 - self.trust)
        scale = 1 + (reference(fitted, pilots) - 1) * (of_pilots / positive(of_pilots + self.trust))
        X = torch.cat([pilots * scale, self._data(fitted, equations, pilots)], dim=1)
        return Update(equations, X - equations.value)

    def refitted(self, problem: Problem[Fidelity], at: Factors) -> Factors:
        """The factors with data rows that suit this G, as far as it is trusted. Nothing moves into G."""
        equations = equations_for("X", problem.fidelity, at)
        data = at.X[:, problem.system.pilot_rows :]
        data = data + self.trust * (self._data(equations.minimiser(), equations, problem.pilots) - data)
        return at._replace(X=torch.cat([problem.pilots, data], dim=1))

    def _data(self, fitted: Rows, equations: NormalEquations, pilots: Pilots) -> Tensor:
        """The data rows of a fitted X, with a ridge on a stream that is stronger than the pilots and the noise explain.

        Below 0 dB, X could otherwise grow from frame to frame while G fades away. A ridge on all streams would push
        G the other way, which costs 3 dB at T = 14.
        """
        data = fitted[:, pilots.shape[1] :]
        variance = self.noise / positive(equations.matrix.diagonal)
        usual = power(pilots).mean(1, keepdim=True)
        found = power(data).sum(1, keepdim=True) / max(1, data.shape[1])
        excess = (1 - (usual + variance) / positive(found)).relu()
        return data / (1 + self.trust * excess * variance / usual)


def with_open_scales(on_G: Information, at: Factors, trust: Weights, s: System) -> Information:
    """What the frames tell of G, given what they would tell if the X of these `refitted` factors were exact.

    If the known rows have the share f of a stream's energy, its scale has 1/f times the variance that an exact X
    implies. That lowers the matrix along each stream's part of G. The gradient at G stays as it is.
    """
    G = at.G.reshape(len(at.G), 1, -1)
    of_stream = torch.eye(s.streams, device=G.device).tile(s.I * s.M_T // s.streams).repeat_interleave(s.N, dim=1)
    parts = G * of_stream
    variance = 1 / positive(diagonal(parts @ on_G.matrix @ parts.mH))
    known, data = (energy(rows.mT).unsqueeze(1) for rows in at.X.tensor_split([s.pilot_rows], dim=1))
    removed = on_G.lost_to(parts * (trust * variance * data / known).sqrt().mT)
    return Information(on_G.matrix - removed, on_G.rhs - G @ removed)
