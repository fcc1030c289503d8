"""What compiling would do for a training step: python -m benchmarks.compiled_training

The step is that of `bdris train` with its default receiver and a learned design, without the optimizer. The receiver,
the loss and their backward pass become one kernel, by the inner parts of `bd.compiled`. The simulator stays as it is.
The first run compiles for about six minutes.
"""

import time

import torch
from torch import Tensor

import bdris_torch as bd
from bdris_torch.algebra import phasor
from bdris_torch.analysis.metrics import Channels
from bdris_torch.compiling.kernels import as_pairs, as_planes, kernel_of
from bdris_torch.compiling.recording import record
from bdris_torch.system.design import amended
from benchmarks.timing import raced

LANES, EACH = 16, 4
"""The 64 trials of a step lie in so many lanes, with so many in each."""


class Step:
    """Two ways to the gradients of one batch, for the design's phases and then the receiver's weights."""

    def __init__(self) -> None:
        self.link = bd.Simulator(design="random_fixed", snr_db=(0, 20), batch_size=LANES * EACH)
        self.start = self.link.fixed_design
        self.receiver = bd.Tucker(layers=5, ridge=1, learn=["step", "ridge", "momentum", "decisions"], checks=False)
        self.weights = list(self.receiver.parameters())
        self.phases = [x.angle().requires_grad_() for x in (self.start.P, self.start.W)]

        b = self.draw()
        one_lane = (b.Y[:EACH], b.design.P, b.design.W, b.noise_var[:EACH], b.H[:EACH], b.G[:EACH])
        inputs = [x.detach().clone() for x in one_lane]
        differentiated = [x.requires_grad_() for x in inputs[:3]]

        @torch.enable_grad()
        def forward_and_backward() -> list[Tensor]:
            loss = self.loss(*inputs)
            return [loss.detach(), *torch.autograd.grad(loss, differentiated + self.weights)]

        forward_and_backward()
        recording = record(forward_and_backward, inputs + self.weights)
        self.kernel = kernel_of(recording, LANES)
        self.constants = [as_planes(x) for x in recording.constants]

    def draw(self) -> bd.Batch:
        return self.link.draw(1, bd.Design(*map(phasor, self.phases), self.start.S))

    def loss(self, Y: Tensor, P: Tensor, W: Tensor, noise_var: Tensor, H: Tensor, G: Tensor) -> Tensor:
        """The share of these trials in the mean NMSE in dB."""
        estimate = self.receiver(Y, amended(self.start, P=P, W=W), None, noise_var)
        return 10 * bd.cascade_nmse(estimate, Channels(H, G), self.start.S).log10().sum() / (LANES * EACH)

    def plain(self) -> list[Tensor]:
        b = self.draw()
        loss = self.loss(b.Y, b.design.P, b.design.W, b.noise_var, b.H, b.G)
        return list(torch.autograd.grad(loss, self.phases + self.weights))

    def compiled(self) -> list[Tensor]:
        b = self.draw()
        Y, noise_var, H, G = (x.unflatten(0, (LANES, EACH)) for x in (b.Y, b.noise_var, b.H, b.G))
        P, W, *weights = (x.expand(LANES, *x.shape) for x in (b.design.P, b.design.W, *self.weights))
        arguments = [as_pairs(x.detach()) for x in (Y, P, W, noise_var, H, G, *weights)]
        _, of_Y, of_P, of_W, *of_weights = self.kernel(arguments + self.constants)

        passed_back = [torch.view_as_complex(x) for x in (of_Y.flatten(0, 1), of_P.sum(0), of_W.sum(0))]
        of_phases = torch.autograd.grad([b.Y, b.design.P, b.design.W], self.phases, passed_back)
        return [*of_phases, *(x.sum(0) for x in of_weights)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    step = Step()
    (slow, expected), (fast, found) = raced([step.plain, step.compiled], torch.device("cpu"), 30, time.process_time)
    error = max(float((x - y).norm() / y.norm()) for x, y in zip(found, expected, strict=True))
    print(f"A step takes {1e3 * slow:.0f} ms, and {1e3 * fast:.0f} ms compiled: {slow / fast:.1f}×.")
    print(f"The gradients differ by at most {error:.0e} of their size.")
