"""Scattering matrices that learn, and that the circuit which realised the first ones can realise at every step."""

import torch
from torch import nn

from bdris_torch.errors import BdrisError
from bdris_torch.system.circuits import cayley, takagi
from bdris_torch.system.design import Scattering, amended, group_blocks, with_group_blocks
from bdris_torch.system.structure import block_diagonal, diagonal_blocks


class LearnedSurface(nn.Module):
    """One real matrix for each group in each block, which stands for that group's scattering matrix.

    - A design made from susceptances learns those, and the ones that are zero in every block stay zero.
    - Symmetric unitary matrices U·Uᵀ become U·exp(jB)·Uᵀ, with B real and symmetric.
    - Other unitary matrices U become U·exp(jB), with B Hermitian.
    """

    def __init__(self, start: Scattering) -> None:
        super().__init__()
        start = start.to("cpu", torch.complex128)
        self.groups, self.connections = start.scales, None
        core = group_blocks(start).detach()
        if start.susceptance is not None:
            first = diagonal_blocks(start.susceptance.detach(), self.groups)
            self.connections = first.bool().any(0)
        elif (core @ core.mH - torch.eye(core.shape[-1])).abs().max() < 1e-4:
            first = torch.zeros(core.shape)
        else:
            raise BdrisError(
                "Only the matrices of a lossless surface can learn, and these are not unitary. Start from what the "
                "surface is set to, with its losses and coupling as the simulator's hardware, or let W learn alone."
            )
        self.reciprocal = bool((core - core.mT).abs().max() < 1e-4)
        self.origin = takagi(core) if self.reciprocal else core
        self.free = nn.Parameter(first.float())

    def forward(self, design: Scattering) -> Scattering:
        """The design with the current matrices, in its precision and on its device."""
        free, U = self.free.to(design.W.real), self.origin.to(design.W)
        B = (free + free.mT) / 2
        if self.connections is not None:
            B = B * self.connections.to(B)
            return amended(with_group_blocks(design, cayley(B)), susceptance=block_diagonal(B))
        if self.reciprocal:
            core = U @ torch.linalg.matrix_exp(1j * B) @ U.mT
            core = (core + core.mT) / 2
        else:
            core = U @ torch.linalg.matrix_exp(torch.complex((free - free.mT) / 2, B))
        return with_group_blocks(design, core)
